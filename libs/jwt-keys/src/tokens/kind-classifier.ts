import type { RefusalCode } from '../errors/refusal-codes.js';
import { omitStackTraceOf, TokenRefused } from '../errors/refusals.js';
import type { RingKey } from '../keys/ring/ring-key.js';
import { quote } from '../reporting/log-text.js';
import type { Claims } from '../users/user.js';
import type { TokenHeader } from './authority.js';
import { type ClaimPattern, matches } from './claim-pattern.js';
import { decodeToken, type UnverifiedToken } from './decode.js';
import { keyThatSigned } from './signatures.js';

/** Describes the unmarked tokens that the application issued before it had a kind for them. */
export interface LegacyRule {
  /** This is `undefined` if the old tokens were signed with one of the application's `keys`. */
  readonly keys: readonly RingKey[] | undefined;
  readonly claims: ClaimPattern;
  /** Whether `claims` requires something that an ordinary access token does not have. */
  readonly excludesAccessTokens: boolean;
}

export interface ClassifiedKind {
  readonly name: string;
  readonly legacy: LegacyRule | undefined;
}

/** A kind whose legacy rule accepts a token, and the key that signed that token. */
export interface LegacyMatch {
  readonly name: string;
  readonly key: RingKey;
}

/** Returns the `typ` header that marks the tokens of a kind (RFC 8725, section 3.11). */
export function typeOfKind(name: string): string {
  return `${name}+jwt`;
}

/** A token is not of the expected kind. The reason names both kinds. */
export class WrongKind extends TokenRefused {
  static {
    omitStackTraceOf(this);
  }

  constructor(expected: string, found: string, code: RefusalCode = 'token_invalid') {
    super(code, `expected ${expected}, found ${found}`);
  }
}

export const ACCESS_TOKEN = 'an access token';

/** Describes a token for `WrongKind`. A token that belongs to no kind is an access token. */
export function tokenOfKind(...names: string[]): string {
  return names.length === 0 ? ACCESS_TOKEN : `a token of the kind ${names.map(quote).join(' or ')}`;
}

/**
 * Decides which kind a token belongs to. Access tokens and every kind ask this one class, so they
 * cannot both accept the same token.
 */
export class KindClassifier {
  readonly #namesByType: ReadonlyMap<string, string>;
  readonly #legacy: readonly (LegacyRule & { readonly name: string })[];

  constructor(kinds: readonly ClassifiedKind[]) {
    this.#namesByType = new Map(kinds.map(({ name }) => [typeOfKind(name).toLowerCase(), name]));
    this.#legacy = kinds.flatMap(({ name, legacy }) => (legacy ? [{ ...legacy, name }] : []));
  }

  /** Returns the kind that the header names. Media types ignore case (RFC 7515, section 4.1.9). */
  markOf({ typ }: TokenHeader): string | undefined {
    if (typ === undefined || typ === 'JWT') return undefined;
    return this.#namesByType.get(typ.toLowerCase().replace(/^application\//, ''));
  }

  /** Works like `markOf`, for a token that may not be a JWT at all. It verifies nothing. */
  markOfToken(token: unknown): string | undefined {
    if (this.#namesByType.size === 0) return undefined;
    try {
      return this.markOf(decodeToken(token).header);
    } catch (error) {
      if (error instanceof TokenRefused) return undefined;
      throw error;
    }
  }

  /** Whether the claims match a legacy rule. If they do not, `legacyMatches` finds nothing. */
  mayBeLegacy(claims: Claims): boolean {
    return this.#legacy.some((rule) => matches(rule.claims, claims));
  }

  /** Throws if a new access token would be taken for an old token of a kind. */
  async checkNewAccessToken(jwt: string, signer: RingKey): Promise<void> {
    if (this.#legacy.length === 0) return;
    const [match] = await this.legacyMatches(jwt, decodeToken(jwt), signer);
    if (match === undefined) return;
    throw new TypeError(
      `An access token may not have the claims in \`tokenKinds.${match.name}.legacyClaims\`. ` +
        `For a token of that kind, call \`tokenService.kind('${match.name}').sign(claims)\`.`,
    );
  }

  /**
   * Returns the kinds whose legacy rule accepts an unmarked token. `ownKey` is the one of the
   * application's `keys` that signed the token, if there is one.
   */
  async legacyMatches(
    jwt: string,
    { header, claims }: UnverifiedToken,
    ownKey: RingKey | undefined,
  ): Promise<LegacyMatch[]> {
    const found: LegacyMatch[] = [];
    for (const rule of this.#legacy) {
      // Start-up rejects such a rule, but a ring file can gain the rule's key later.
      if (ownKey !== undefined && !rule.excludesAccessTokens) continue;
      if (!matches(rule.claims, claims)) continue;
      // The `kid` is ignored, because `keys` may list the same key under another id.
      const key = rule.keys ? await keyThatSigned(jwt, header, rule.keys) : ownKey;
      if (key !== undefined) found.push({ name: rule.name, key });
    }
    return found;
  }

  /** Throws if an unmarked token, which was presented as an access token, belongs to a kind. */
  async rejectLegacy(jwt: string, token: UnverifiedToken, ownKey?: RingKey): Promise<void> {
    const names = (await this.legacyMatches(jwt, token, ownKey)).map(({ name }) => name);
    if (names.length > 0) throw new WrongKind(ACCESS_TOKEN, tokenOfKind(...names));
  }
}
