import { digest } from '../digest.js';
import type { RateWindow } from '../stores/store.js';
import type { Rate } from '../time/rate.js';

// If there is no heartbeat for this long, no running check holds a slot.
export const HEARTBEAT_TIMEOUT_MS = 1000;
export const NO_LIMIT = 1_000_000;

export interface AttemptRates {
  readonly perLogin: Rate;
  readonly perAddress: Rate;
}

/** Each list has the window of the login name at the address, and then that of the address. */
export interface Budget {
  readonly address: string;
  readonly loginHash: string;
  /** These windows count the checks that failed or are still running. */
  readonly attempts: readonly RateWindow[];
  /**
   * These windows count failed checks. Their limits are doubled, so that a failure can always be
   * recorded.
   */
  readonly failures: readonly RateWindow[];
  /**
   * These windows show that checks are running. A check adds a hit when it starts, and more hits
   * while it runs.
   */
  readonly heartbeats: readonly RateWindow[];
}

/** Spellings that a user table may take for one login have the same hash. */
export function hashOfLogin(login: string): string {
  return digest(login.normalize('NFKC').trim().toLowerCase());
}

export function budgetOf(
  { perLogin, perAddress }: AttemptRates,
  address: string,
  login: string,
): Budget {
  const loginHash = hashOfLogin(login);
  const windows = (kind: string, factor: number): RateWindow[] =>
    [
      { ...perLogin, key: `${address}|${loginHash}` },
      { ...perAddress, key: address },
    ].map(({ key, limit, windowMs }) => {
      return { key: `${kind}|${windowMs}|${key}`, limit: limit * factor, windowMs };
    });
  const heartbeats = [`${address}|${loginHash}`, address].map((key) => {
    return { key: `heartbeats|${key}`, limit: NO_LIMIT, windowMs: HEARTBEAT_TIMEOUT_MS };
  });
  return {
    address,
    loginHash,
    attempts: windows('attempts', 1),
    failures: windows('failures', 2),
    heartbeats,
  };
}
