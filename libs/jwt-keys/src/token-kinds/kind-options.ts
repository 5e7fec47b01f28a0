import { tooManyKeysError } from '../keys/ring/bind-key.js';
import { KeyRing } from '../keys/ring/key-ring.js';
import { type KeyOptions, readKeyList } from '../keys/sources/key-list.js';
import type { OptionReader } from '../options/option-reader.js';
import type { Duration } from '../time/duration.js';
import type { ClaimCondition, ClaimPattern } from '../tokens/claim-pattern.js';
import type { ClassifiedKind, LegacyRule } from '../tokens/kind-classifier.js';
import { isRecord } from '../type-guards.js';

/** Configures one entry of `tokenKinds`, such as password-reset links or invitations. */
export interface TokenKindOptions {
  /** Sets how long a token of this kind is valid. This option is required. */
  expiresIn: Duration;
  /**
   * If `true`, `logoutAll` of a token's user ends that token. It needs `store`, and implies
   * `revocation`. The default is `false`.
   */
  revocable?: boolean;
  /**
   * Names the claim that holds the user's id, such as `'confirmEmailUserId'`. By default, the id is
   * read from the same claims as in an access token.
   */
  userIdClaim?: string;
  /**
   * These keys verify the tokens that you issued for this purpose before you had this kind. They
   * never sign new tokens. By default, there are none.
   */
  legacyKeys?: readonly KeyOptions[];
  /**
   * These claims identify the tokens that you issued before you had this kind, such as `{ type:
   * 'reset' }` or `{ newEmail: { exists: true } }`. Without `legacyKeys`, the older tokens are
   * verified with `keys`. By default, no claim is required.
   */
  legacyClaims?: Readonly<Record<string, ClaimCondition>>;
  /**
   * Accepts an older token that has no `exp` claim until this long after its `iat`. The default is
   * the kind's `expiresIn`.
   */
  maxAgeWithoutExp?: Duration;
}

/** One validated entry of `tokenKinds`. Durations are in seconds. */
export interface KindSettings extends ClassifiedKind {
  readonly expiresIn: number;
  readonly revocable: boolean;
  readonly userIdClaim: string | undefined;
  readonly maxAgeWithoutExp: number;
}

/** The claims that only the library writes into a token of a kind. */
export const RESERVED_CLAIMS: readonly string[] = ['iss', 'aud', 'iat', 'exp', 'jti', 'gen', 'act'];

/** The library puts these claims into access tokens, so their presence identifies no kind. */
const ACCESS_CLAIMS = new Set([
  ...RESERVED_CLAIMS,
  ...'sub user_id username groups permissions role roles scope'.split(' '),
  ...'orig_iat orig_jti orig_exp device_id kept'.split(' '),
]);

/** Standards give `<name>+jwt` a meaning for these names, so other software may act on them. */
const STANDARD_TYPES = new Set(
  (
    'at client-authentication dpop eat entity-statement explicit-registration-response id_token ' +
    'jwk-set kb logout oauth-authz-req provided-claims resolve-response secevent statuslist ' +
    'token-introspection trust-mark trust-mark-delegation trust-mark-status-response vc vp'
  ).split(' '),
);

const TEN_YEARS = 3650 * 86_400;

/** Validates `tokenKinds`. Keys that are shared by mistake are found later, once `keys` is open. */
export function readTokenKinds(options: OptionReader): KindSettings[] {
  const given = options.value('tokenKinds');
  const section = options.section('tokenKinds');
  const names = Object.keys(isRecord(given) ? given : {});
  if (names.length > 0 && options.value('keys') === undefined) {
    section.addError('', "needs `keys`, such as `keys: keyRingFile('ring.json')`.");
  }
  const jwt = options.value('jwt');
  return names.map((name) => {
    const entry = section.section(name);
    const problem = nameProblem(name, names);
    if (problem !== undefined) entry.addError('', problem);
    return readKind(name, entry, isRecord(jwt) ? jwt : {});
  });
}

function nameProblem(name: string, names: readonly string[]): string | undefined {
  const lower = name.toLowerCase();
  if (!/^[a-z][\w-]{0,63}$/.test(lower)) {
    return 'needs a name of up to 64 letters, digits, `_` and `-` that starts with a letter.';
  }
  if (lower === 'access') return 'is not a kind. Configure access tokens in `jwt: { expiresIn }`.';
  if (STANDARD_TYPES.has(lower)) {
    return `would have the standard type "${lower}+jwt". Choose another name, such as '${name}-link'.`;
  }
  const first = names.find((other) => other.toLowerCase() === lower);
  if (first === name) return undefined;
  return `differs from \`${first}\` only in case, which the "typ" header ignores. Rename one.`;
}

function readKind(name: string, entry: OptionReader, jwt: Record<string, unknown>): KindSettings {
  entry.suggest({
    secret: '`legacyKeys: [{ secret }]`, because new tokens are signed with `keys`',
    keys: '`legacyKeys`, because new tokens are signed with the top-level `keys`',
  });
  if (entry.value('expiresIn') === undefined) {
    entry.addError('expiresIn', `is required. Write \`${name}: { expiresIn: '1h' }\`.`);
  }
  const expiresIn = Math.ceil(entry.duration('expiresIn') ?? 1);
  if (expiresIn > TEN_YEARS) {
    entry.addError('expiresIn', 'must be at most 3650 days. A number is read as seconds.');
  }
  const userIdClaim = entry.string('userIdClaim');
  if (userIdClaim !== undefined && [...RESERVED_CLAIMS, 'nbf'].includes(userIdClaim)) {
    entry.addError('userIdClaim', "must be a claim of your own, such as 'userId'.");
  }
  const legacy = readLegacyRule(entry, jwt);
  const maxAge = entry.duration('maxAgeWithoutExp');
  if (maxAge !== undefined && legacy === undefined) {
    entry.addError('maxAgeWithoutExp', 'is only for old tokens. Add `legacyKeys: [{ secret }]`.');
  }
  const revocable = entry.boolean('revocable') ?? false;
  return { name, expiresIn, revocable, userIdClaim, legacy, maxAgeWithoutExp: maxAge ?? expiresIn };
}

function readLegacyRule(entry: OptionReader, jwt: Record<string, unknown>): LegacyRule | undefined {
  const listed = entry.list('legacyKeys');
  if (listed?.length === 0) {
    entry.addError('legacyKeys', 'must list a key, such as `[{ secret }]`, or be left out.');
  }
  const keys = listed && readKeyList(entry, 'legacyKeys', listed);
  if (keys !== undefined && tooManyKeysError(new KeyRing(keys, false)) !== undefined) {
    entry.addError('legacyKeys', 'has too many keys of one algorithm. Remove the oldest keys.');
  }
  const claims = entry.parsed('legacyClaims', asPattern);
  if (keys === undefined && claims === undefined) return undefined;
  const excludesAccessTokens = [...(claims ?? [])].some(([claim, condition]) =>
    isAbsentFromAccessTokens(claim, condition, jwt),
  );
  return { keys, claims: claims ?? new Map(), excludesAccessTokens };
}

function isAbsentFromAccessTokens(
  claim: string,
  condition: ClaimCondition,
  jwt: Record<string, unknown>,
): boolean {
  const isUsual = ACCESS_CLAIMS.has(claim) || claim === jwt.userIdClaim;
  if (typeof condition === 'object') return condition.exists && !isUsual;
  if (claim === 'iss') return condition !== jwt.issuer;
  if (claim === 'aud') return ![jwt.audience].flat().includes(condition);
  // Some applications put a token's purpose in one of these claims, as in `{ scope: 'reset' }`.
  return claim === 'scope' || claim === 'role' || !isUsual;
}

function asPattern(value: unknown): ClaimPattern {
  const entries = Object.entries(isRecord(value) ? value : {});
  if (entries.length > 0 && entries.every(([, condition]) => isCondition(condition))) {
    return new Map(entries as [string, ClaimCondition][]);
  }
  throw new TypeError(
    'must give each claim a string, a number, a boolean or `{ exists }`, as in ' +
      "`{ type: 'reset' }` or `{ newEmail: { exists: true } }`.",
  );
}

function isCondition(value: unknown): boolean {
  if (isRecord(value)) return Object.keys(value).length === 1 && typeof value.exists === 'boolean';
  return typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value);
}
