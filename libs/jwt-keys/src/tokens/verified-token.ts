import type { VerifiedClaims } from '../core/user.js';
import type { KeyRing } from '../keys/key-ring.js';
import type { RingKey } from '../keys/ring-key.js';
import type { Authority, TokenHeader } from './authority.js';

/** A token whose signature and claims were checked. Revocation and the user are not yet. */
export interface VerifiedToken {
  readonly text: string;
  readonly header: TokenHeader;
  readonly claims: VerifiedClaims;
  readonly authority: Authority;
  /** Whom the token is about, if it says. */
  readonly subject: string | undefined;
  readonly key: RingKey;
  /** The latest ring that is known to hold `key`. */
  ring: KeyRing;
}

/** Freezes parsed JSON, so that one request cannot change the claims that another sees. */
export function freezeDeeply(root: object): void {
  // A loop, because a token can nest deeper than the stack allows.
  const waiting = [root];
  for (let value = waiting.pop(); value !== undefined; value = waiting.pop()) {
    // Before it is frozen, after which its values are slower to list.
    for (const inner of Array.isArray(value) ? value : Object.values(value)) {
      if (typeof inner === 'object' && inner !== null) waiting.push(inner as object);
    }
    Object.freeze(value);
  }
}
