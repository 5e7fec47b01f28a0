import { setTimeout as sleep } from 'node:timers/promises';
import { andThen, type Awaitable } from '../async/awaitable.js';
import { KeyedQueue } from '../async/keyed-queue.js';
import { RetryQueue } from '../async/retry-queue.js';
import { Unavailable } from '../errors/refusals.js';
import { LONGEST_TTL_MS } from '../stores/store-format.js';
import type { RecordChange, RecordStore } from '../stores/store.js';
import type { Clock } from '../time/duration.js';
import { isRecord } from '../type-guards.js';
import { RecordWriter } from './record-writer.js';

const FORMAT = 1;
const MAX_TRIES = 30;

/**
 * Any stored record may have `expires`, the time at which it expires in milliseconds since 1970.
 */
export interface Expiring {
  readonly expires?: number;
}

/** An update gave up, because other writers kept changing the records that it had read. */
export class WriteConflict extends Unavailable {
  constructor() {
    super('store_unavailable', `a write conflicted with other writes ${MAX_TRIES} times in a row`);
  }
}

/** Holds some records of one group as they were read, and collects the changes to make to them. */
export class Snapshot {
  readonly changes = new Map<string, RecordChange>();
  readonly effects: ((isLate: boolean) => void)[] = [];

  constructor(
    private readonly names: readonly string[],
    private readonly values: readonly (string | null)[],
    readonly now: number,
  ) {}

  /** Returns the record, unless it is missing or has expired by the application's clock. */
  get<T extends object>(name: string): T | undefined {
    const record = this.stored<T & Expiring>(name);
    return record?.expires !== undefined && record.expires <= this.now ? undefined : record;
  }

  /** Returns the record even if it has expired, as long as the store still has it. */
  stored<T extends object>(name: string): T | undefined {
    const json = this.values[this.names.indexOf(name)];
    if (json === undefined) throw new Error(`The record ${name} was not read.`);
    return json === null ? undefined : (parse(json) as T);
  }

  /** Replaces a record. The store may delete it at `keepUntil`, which is its expiry by default. */
  set<T extends object>(name: string, record: T & Expiring, keepUntil = record.expires): void {
    const ttlMs = keepUntil === undefined ? undefined : Math.ceil(keepUntil - this.now);
    const value = JSON.stringify({ ...record, v: FORMAT });
    const neverExpires = ttlMs === undefined || ttlMs > LONGEST_TTL_MS;
    this.changes.set(name, { name, value, ttlMs: neverExpires ? undefined : Math.max(ttlMs, 1) });
  }

  delete(name: string): void {
    this.changes.set(name, { name, value: null });
  }

  /**
   * Runs `effect` once if these changes are stored, and never otherwise. Publish events here.
   * `isLate` means that the caller has already been given an error.
   */
  afterWrite(effect: (isLate: boolean) => void): void {
    this.effects.push(effect);
  }

  /** Returns the changes, with the condition that no record has changed since it was read. */
  conditionalChanges(): RecordChange[] {
    const conditional = new Map(this.changes);
    this.names.forEach((name, index) => {
      conditional.set(name, { ...conditional.get(name), name, expect: this.values[index] });
    });
    return [...conditional.values()];
  }
}

function parse(json: string): object {
  let record: unknown;
  try {
    record = JSON.parse(json);
  } catch {
    // Invalid JSON is rejected below, like any other record that cannot be read.
  }
  if (isRecord(record) && record.v === FORMAT) return record;
  throw new Unavailable('store_unavailable', `a stored record is not in format ${FORMAT}`);
}

/** Names the group that holds one user's records, so that one read or write covers them all. */
export function userGroup(subject: string): string {
  return `user:${subject}`;
}

/** Reads and atomically updates versioned JSON records in the `store`. */
export class UserRecords {
  // One process updates a group one call at a time, so only a write by another replica causes a
  // retry.
  readonly #updateQueue = new KeyedQueue();
  readonly #retries = new RetryQueue();

  constructor(
    private readonly store: RecordStore | undefined,
    private readonly clock: Clock,
  ) {}

  get available(): boolean {
    return this.store !== undefined;
  }

  read(group: string, names: readonly string[]): Awaitable<Snapshot> {
    const values = this.requireStore().read(group, names);
    return andThen(values, (found) => new Snapshot(names, found, this.clock()));
  }

  /**
   * Reads the records, calls `change`, and writes its changes. If another writer got in between, it
   * starts again, so `change` may run several times. At most one run is stored, and its result is
   * returned.
   */
  update<T>(group: string, names: readonly string[], change: (read: Snapshot) => T): Promise<T> {
    return this.#updateQueue.run(group, async () => {
      const writer = new RecordWriter(this.requireStore(), this.#retries);
      for (let tries = 1; tries <= MAX_TRIES; tries++) {
        const snapshot = await this.read(group, names);
        const result = change(snapshot);
        if (snapshot.changes.size === 0) return result;
        const runEffects = (isLate: boolean): void => {
          for (const effect of snapshot.effects) effect(isLate);
        };
        if (await writer.write(group, snapshot.conditionalChanges(), () => runEffects(true))) {
          runEffects(false);
          return result;
        }
        await sleep(Math.random() * tries * 2);
      }
      throw new WriteConflict();
    });
  }

  /** Finishes or undoes the work of a failed call in the background, once the store is back. */
  repairLater(repair: () => Promise<unknown>): void {
    this.#retries.add(repair);
  }

  onApplicationShutdown(): void {
    this.#retries.close();
  }

  private requireStore(): RecordStore {
    if (this.store === undefined) {
      throw new Error('This needs the `store` option of JwtKeysModule.');
    }
    return this.store;
  }
}
