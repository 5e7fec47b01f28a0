const SECRET = '`keys: [{ secret }]`';
const OWN_PUBLIC_KEY =
  "`keys: [{ publicKey }]` for your own key, or `issuers: [{ issuer, audience, keys }]` for another service's key";
const NAMED_THROTTLES = '`namedThrottles: { default: { limit, ttl } }`';

function inEachLimit(field: string): string {
  return `\`${field}\` in each entry of \`namedThrottles\``;
}

/**
 * Hints for unknown options. Each maps an option of `@nestjs/jwt`, jsonwebtoken, passport-jwt or
 * `@nestjs/throttler`, or one of this library's options at the wrong level, to what the user should
 * write instead.
 */
export const OTHER_SPELLINGS: Readonly<Record<string, string>> = {
  secret: SECRET,
  secretOrPrivateKey: `${SECRET} or \`keys: [{ privateKey }]\``,
  secretOrKey: `${SECRET} or ${OWN_PUBLIC_KEY}`,
  secretOrKeyProvider:
    "`issuers: [{ issuer, audience }]` for a provider's keys, or list your own keys in `keys`",
  privateKey: '`keys: [{ privateKey }]`',
  publicKey: OWN_PUBLIC_KEY,
  signOptions: `\`jwt: { expiresIn, audience, issuer }\`, and put \`alg\` and \`kid\` on the key in \`keys\``,
  verifyOptions: `\`jwt: { leeway, audience, issuer }\``,
  algorithm: '`alg` on the key in `keys`',
  algorithms: '`alg` on each key in `keys`',
  keyid: '`kid` on the key in `keys`',
  expiresIn: '`jwt: { expiresIn }`',
  audience: '`jwt: { audience }`',
  issuer:
    '`jwt: { issuer }` for your own tokens, or `issuers: [{ issuer, audience }]` for a provider',
  clockTolerance: '`jwt: { leeway }`',
  ignoreExpiration: '`jwt: { verifyExpiration }`, with the opposite value',
  jwtFromRequest: '`jwt: { from }`',
  throttlers: `${NAMED_THROTTLES}, with each name as a key`,
  limit: NAMED_THROTTLES,
  blockDuration: inEachLimit('blockDuration'),
  skipIf: inEachLimit('skipIf'),
  getTracker: inEachLimit('getTracker'),
  generateKey: inEachLimit('generateKey'),
  ignoreUserAgents: inEachLimit('ignoreUserAgents'),
  errorMessage: '`throttledMessage`',
  setHeaders: '`rateLimitHeaders`',
  storage: '`store` or `throttleStore`',
};
