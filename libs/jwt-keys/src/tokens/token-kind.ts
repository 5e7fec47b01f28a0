import type { Duration } from '../time/duration.js';
import type { VerifiedClaims } from '../users/user.js';

/** Lets {@link TokenKind.sign} give one token a shorter lifetime. */
export interface SignOptions {
  /** Sets how long this token is valid. The default, and the maximum, is the kind's `expiresIn`. */
  readonly expiresIn?: Duration;
}

/**
 * Signs and verifies the tokens of one entry of `tokenKinds`. `C` is the type of your own claims,
 * which is not checked at run time. For a bad token, the methods throw `TokenRefused`.
 */
export interface TokenKind<C extends object = Record<string, unknown>> {
  /** The kind has this name in the `tokenKinds` option. */
  readonly name: string;
  /** Signs a token with these claims. If the token belongs to a user, put their id in `sub`. */
  sign(claims: C, options?: SignOptions): Promise<string>;
  /** Returns the claims of a token of this kind that is not expired, revoked or consumed. */
  verify(token: string): Promise<C & VerifiedClaims>;
  /**
   * Verifies a token and uses it up, so that exactly one call succeeds across all replicas. It also
   * takes the claims that `verify` or `@CurrentAuth()` returned. It needs the `store` option.
   */
  consume(token: string | VerifiedClaims): Promise<C & VerifiedClaims>;
}

/** Finds the entries of `tokenKinds`. It is implemented in the token-kinds folder. */
export abstract class TokenKindLookup {
  /** Throws if no kind has this name. */
  abstract get(name: string): TokenKind;
}
