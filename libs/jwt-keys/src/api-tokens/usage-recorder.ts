import type { Snapshot } from '../records/user-records.js';
import type { RecordStore } from '../stores/store.js';
import { lookupGroup, setLookup, type StoredToken } from './api-token-records.js';

const INTERVAL_MS = 30 * 60_000;
const MAX_REMEMBERED = 10_000;
/** Many tokens may be due at once, and requests need the other connections of a Postgres pool. */
const MAX_PARALLEL_WRITES = 2;

/** Stores when each token was last used, at most once in 30 minutes. */
export class UsageRecorder {
  /** When this process last tried to write each token, so that a slow store gets one write. */
  readonly #attempts = new Map<string, number>();
  readonly #waiting: { token: StoredToken; snapshot: Snapshot }[] = [];
  #writers = 0;

  constructor(private readonly store: RecordStore | undefined) {}

  /** Starts the write if one is due. It never throws, and the caller does not wait for it. */
  record(token: StoredToken, snapshot: Snapshot): void {
    const { now } = snapshot;
    if (now - (token.lastUsed ?? -Infinity) < INTERVAL_MS) return;
    if (now - (this.#attempts.get(token.id) ?? -Infinity) < INTERVAL_MS) return;
    if (this.#waiting.length >= MAX_REMEMBERED) return;
    this.#attempts.delete(token.id);
    this.#attempts.set(token.id, now);
    if (this.#attempts.size > MAX_REMEMBERED) {
      this.#attempts.delete(this.#attempts.keys().next().value as string);
    }
    this.#waiting.push({ token: { ...token, lastUsed: now }, snapshot });
    if (this.#writers < MAX_PARALLEL_WRITES) void this.writeWaiting();
  }

  private async writeWaiting(): Promise<void> {
    this.#writers++;
    for (let next = this.#waiting.shift(); next; next = this.#waiting.shift()) {
      // The store's circuit breaker has already logged a failure.
      await this.write(next.token, next.snapshot).catch(() => {});
    }
    this.#writers--;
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
