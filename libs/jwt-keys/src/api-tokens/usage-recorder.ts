import type { Snapshot } from '../records/user-records.js';
import type { RecordStore } from '../stores/store.js';
import { lookupGroup, setLookup, type StoredToken } from './api-token-records.js';

const INTERVAL_MS = 30 * 60_000;
const MAX_REMEMBERED = 10_000;

/** Stores when each token was last used, at most once in 30 minutes. */
export class UsageRecorder {
  /** When this process last tried to write each token, so that a slow store gets one write. */
  readonly #attempts = new Map<string, number>();

  constructor(private readonly store: RecordStore | undefined) {}

  /** Starts the write if one is due. It never throws, and the caller does not wait for it. */
  record(token: StoredToken, snapshot: Snapshot): void {
    const { now } = snapshot;
    if (now - (token.lastUsed ?? -Infinity) < INTERVAL_MS) return;
    if (now - (this.#attempts.get(token.id) ?? -Infinity) < INTERVAL_MS) return;
    this.#attempts.delete(token.id);
    this.#attempts.set(token.id, now);
    if (this.#attempts.size > MAX_REMEMBERED) {
      this.#attempts.delete(this.#attempts.keys().next().value as string);
    }
    // The store's circuit breaker has already logged a failure.
    this.write({ ...token, lastUsed: now }, snapshot).catch(() => {});
  }

  /**
   * The write expects the record that the request has read. So it cannot restore a revoked token,
   * however late it arrives, and only one replica's write succeeds. It is never retried.
   */
  private async write(token: StoredToken, snapshot: Snapshot): Promise<void> {
    setLookup(snapshot, token);
    await this.store?.write(lookupGroup(token.hash), snapshot.conditionalChanges());
  }
}
