import type { AuthUser, VerifiedClaims } from '../users/user.js';
import type { VerifiedToken } from './verified-token.js';

/** A token that passed every check, and its user. */
export interface TokenIdentity {
  readonly user: AuthUser;
  readonly auth: VerifiedClaims;
  readonly token: VerifiedToken;
  /** The user's generation at the time of the revocation check. */
  readonly generation: number | undefined;
}
