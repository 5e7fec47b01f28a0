import { randomUUID } from 'node:crypto';
import { Refusal, TokenRefused } from '../errors/refusals.js';
import type { OwnKeys } from '../keys/ring/key-source.js';
import type { UserRecords } from '../records/user-records.js';
import { events, type TokenKindEvent } from '../reporting/events.js';
import { messageOf, quote } from '../reporting/log-text.js';
import { describeDuration, type Duration, parseDuration } from '../time/duration.js';
import type { Authority } from '../tokens/authority.js';
import { idClaim } from '../tokens/claim-rules.js';
import { MAX_TOKEN_LENGTH } from '../tokens/decode.js';
import { typeOfKind } from '../tokens/kind-classifier.js';
import type { Revocations } from '../tokens/revocations.js';
import type { SignOptions, TokenKind } from '../tokens/token-kind.js';
import type { TokenSettings } from '../tokens/token-settings.js';
import { exposeClaims, tokenWithClaims } from '../tokens/verified-token.js';
import { isRecord } from '../type-guards.js';
import type { Claims, VerifiedClaims } from '../users/user.js';
import { KindAuthority } from './kind-authority.js';
import { type KindSettings, RESERVED_CLAIMS } from './kind-options.js';
import { type KindToken, KindVerifier, type KindVerifierContext } from './kind-verifier.js';
import { UsedTokens } from './used-tokens.js';

/** The parts of the application that every kind uses. */
export interface KindContext extends KindVerifierContext {
  readonly keys: OwnKeys;
  /** The rules of access tokens, which say where a token has its user. */
  readonly access: Authority;
  readonly tokens: TokenSettings;
  readonly records: UserRecords;
  readonly revocations: Revocations;
}

/** Implements one entry of `tokenKinds`. Logging this object reveals none of its settings. */
export class ConfiguredKind implements TokenKind {
  readonly name: string;
  readonly #settings: KindSettings;
  readonly #context: KindContext;
  readonly #authority: KindAuthority;
  readonly #verifier: KindVerifier;
  readonly #used: UsedTokens;

  constructor(settings: KindSettings, context: KindContext) {
    this.name = settings.name;
    this.#settings = settings;
    this.#context = context;
    this.#authority = new KindAuthority(settings, context.access, context.tokens);
    this.#verifier = new KindVerifier(settings, this.#authority, context);
    this.#used = new UsedTokens(context.records);
  }

  async sign(given: Record<string, unknown>, options: SignOptions = {}): Promise<string> {
    const { keys, revocations, clock } = this.#context;
    const lifetime = this.lifetimeOf(options.expiresIn);
    const claims = checkedClaims(given);
    const sub = this.subjectToSign(claims);
    const isRevocable = this.#settings.revocable && sub !== undefined;
    const gen = isRevocable ? (await revocations.generation(sub)).number : undefined;
    const key = await keys.signer();
    const iat = Math.floor(clock() / 1000);
    const exp = iat + lifetime;
    if (claims.nbf !== undefined && !(Number.isFinite(claims.nbf) && claims.nbf < exp)) {
      throw new RangeError(
        '"nbf" must be a number of seconds since 1970, before the token expires.',
      );
    }
    const { issuer: iss, audience } = this.#authority;
    const payload = { ...claims, sub, iss, aud: audience[0], iat, exp, jti: randomUUID(), gen };
    const token = await key.sign(payload, typeOfKind(this.name));
    if (token.length > MAX_TOKEN_LENGTH) {
      throw new RangeError(
        `The token is over ${MAX_TOKEN_LENGTH} bytes, so it would be rejected. Use fewer claims.`,
      );
    }
    const about = { kind: this.name, userId: sub, id: payload.jti };
    events.tokenKind.publish({ ...about, action: 'sign', succeeded: true });
    return token;
  }

  verify(jwt: string): Promise<VerifiedClaims> {
    return this.check('verify', jwt);
  }

  async consume(given: string | VerifiedClaims): Promise<VerifiedClaims> {
    if (!this.#context.records.available) {
      throw new Error(
        '`consume` needs the `store` option of JwtKeysModule, such as `store: redisStore(client)`.',
      );
    }
    // Any other object is rejected as a malformed token.
    return this.check('consume', tokenWithClaims(given)?.jwt ?? (given as string));
  }

  private async check(action: 'verify' | 'consume', jwt: string): Promise<VerifiedClaims> {
    let token: KindToken | undefined;
    const publish = (outcome: Pick<TokenKindEvent, 'succeeded' | 'code' | 'reason'>): void => {
      const about = token && { userId: token.subject, id: token.claims.jti };
      events.tokenKind.publish({ kind: this.name, action, ...about, ...outcome });
    };
    try {
      token = await this.#verifier.verify(jwt);
      if (this.#settings.revocable) await this.checkNotRevoked(token);
      await (action === 'consume' ? this.#used.use(token) : this.#used.check(token));
    } catch (error) {
      const refusal = error instanceof Refusal ? error : undefined;
      publish({
        succeeded: false,
        code: refusal?.code ?? 'internal_error',
        reason: refusal?.reason,
      });
      throw error;
    }
    publish({ succeeded: true });
    return exposeClaims(token);
  }

  private async checkNotRevoked(token: KindToken): Promise<void> {
    if (token.subject === undefined) {
      throw new TokenRefused(
        'token_without_user',
        `the token has no usable ${this.#authority.subjectClaimLabel}, so it could not be revoked; ` +
          `name its claim in \`tokenKinds.${this.name}.userIdClaim\``,
      );
    }
    await this.#context.revocations.checkGeneration(token, token.subject);
  }

  private lifetimeOf(expiresIn: Duration | undefined): number {
    const longest = this.#settings.expiresIn;
    let seconds: number;
    try {
      seconds = expiresIn === undefined ? longest : Math.ceil(parseDuration(expiresIn));
    } catch (error) {
      throw new RangeError(`\`expiresIn\` ${messageOf(error)}`);
    }
    if (seconds >= 1 && seconds <= longest) return seconds;
    throw new RangeError(
      `\`expiresIn\` must be from 1 second to ${describeDuration(longest)}. For longer tokens, ` +
        `raise \`tokenKinds.${this.name}.expiresIn\`, which also keeps their keys for longer.`,
    );
  }

  private subjectToSign(claims: Claims): string | undefined {
    // Next to `sub`, a claim such as `id` may mean something else than it does in an access token.
    const usesSub = claims.sub !== undefined && this.#settings.userIdClaim === undefined;
    const subject = usesSub ? idClaim(claims.sub) : this.#authority.userIdIn(claims);
    if (claims.sub !== undefined && (subject === undefined || idClaim(claims.sub) !== subject)) {
      throw new TypeError(
        '"sub" must be a string or a whole number, and agree with the claim in `userIdClaim`.',
      );
    }
    if (subject !== undefined || !this.#settings.revocable) return subject;
    throw new TypeError(
      `The kind ${quote(this.name)} is revocable, so its tokens need a user: ` +
        '`sign({ sub: String(user.id) })`.',
    );
  }
}

function checkedClaims(given: unknown): Claims {
  // The claims are checked as JSON, because a `toJSON` method can return other claims.
  const claims: unknown = isRecord(given) ? JSON.parse(JSON.stringify(given)) : undefined;
  if (!isRecord(claims)) throw new TypeError('The claims must be an object, such as `{ sub }`.');
  if ('expiresIn' in claims) {
    throw new TypeError('`expiresIn` is not a claim. Write `sign(claims, { expiresIn })`.');
  }
  const reserved = RESERVED_CLAIMS.filter((name) => name in claims);
  if (reserved.length === 0) return claims;
  throw new TypeError(
    `The claims may not set ${reserved.join(', ')}, because the library writes those claims. ` +
      'Remove or rename them.',
  );
}
