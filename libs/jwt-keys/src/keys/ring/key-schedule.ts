import type { Algorithm } from '../parsing/algorithms.js';
import type { RingKey } from './ring-key.js';

/** The period in which a key signs. Times are in milliseconds since 1970. */
export interface SigningPeriod {
  /** This is not set for a key that only verifies. */
  readonly signsFrom?: number;
  /**
   * The last moment at which any replica may sign with the key. It is set once a next key is
   * scheduled.
   */
  readonly signsUntil?: number;
}

export interface ScheduledKey extends SigningPeriod {
  readonly key: RingKey;
  readonly createdAt?: number;
  /** The time by which all tokens of this key have expired. */
  readonly retiresAt?: number;
}

/**
 * A `published` key will sign later, the `signing` key signs new tokens, and a `verifying` key does
 * not sign. Keys in all three states verify tokens.
 */
export type KeyState = 'published' | 'signing' | 'verifying';

/** Gives the state and dates of a key in the ring. It does not contain the key itself. */
export interface KeyInfo {
  /** This is the key's id, or `undefined` if the key has no id. */
  readonly kid: string | undefined;
  /** The key signs and verifies tokens with this algorithm. */
  readonly alg: Algorithm;
  /** Says whether the key will sign later, signs new tokens, or only verifies tokens. */
  readonly state: KeyState;
  /** The key was created at this time. A key that is listed in the options has no dates. */
  readonly createdAt?: Date;
  /** The key starts to sign, or started to sign, at this time. */
  readonly signsFrom?: Date;
  /**
   * All tokens of this key have expired by this time. A managed key is then removed, and a key
   * in a ring file can be retired.
   */
  readonly retiresAt?: Date;
}

/**
 * Returns the key that signs at `now`, which is the key whose signing period began last. If two
 * periods begin together, the later key in the list signs.
 */
export function signerAt<T extends SigningPeriod>(keys: readonly T[], now: number): T | undefined {
  const periods = keys
    .filter((key) => key.signsFrom !== undefined)
    .sort((first, second) => Number(first.signsFrom) - Number(second.signsFrom));
  const notEnded = periods.filter(({ signsUntil = Infinity }) => now < signsUntil);
  // If our clock is behind the clock that wrote the ring, it is possible that no period has begun.
  return notEnded.findLast((key) => Number(key.signsFrom) <= now) ?? notEnded[0] ?? periods.at(-1);
}

export function isWaiting({ signsFrom }: SigningPeriod, now: number): boolean {
  return signsFrom !== undefined && signsFrom > now;
}

export function describeKeys(
  keys: readonly ScheduledKey[],
  signer: RingKey | undefined,
  now: number,
): KeyInfo[] {
  return keys.map(({ key, createdAt, signsFrom, retiresAt }) => ({
    kid: key.kid,
    alg: key.alg,
    state: key === signer ? 'signing' : isWaiting({ signsFrom }, now) ? 'published' : 'verifying',
    ...(createdAt !== undefined && { createdAt: new Date(createdAt) }),
    // A `signsFrom` of 0 marks a key that came without dates.
    ...(signsFrom !== undefined && signsFrom > 0 && { signsFrom: new Date(signsFrom) }),
    ...(retiresAt !== undefined && { retiresAt: new Date(retiresAt) }),
  }));
}
