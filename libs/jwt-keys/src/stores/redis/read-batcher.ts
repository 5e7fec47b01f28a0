import type { Awaitable } from '../../async/awaitable.js';
import { messageOf } from '../../reporting/log-text.js';
import { Batcher } from '../batcher.js';

export type Values = (string | null)[];

/** The keys of one group. Each of them has `tag` in braces. */
export interface Read {
  readonly tag: string;
  readonly keys: readonly string[];
}

/** The script calls that a `ReadBatcher` makes. */
export interface ReadScripts {
  /** Reads one group, wherever it is stored. */
  one(read: Read): Promise<Values>;
  /** Reads any keys in one call. The result is `undefined` if a server other than `server` ran it. */
  together(keys: readonly string[], server: string): Promise<Values | undefined>;
  /** Returns the id of the server that holds a tag's keys, or `null` if that server has no id. */
  serverOf(tag: string): Promise<string | null>;
}

/** A read with more keys is a list of devices or the like, and would make a batch too large. */
const MOST_KEYS = 8;
/** If one shard holds even nine tenths of the keys, 1 in 700,000 probes would miss the others. */
const PROBED_TAGS = Array.from({ length: 128 }, (_, index) => `r:probe:${index}`);
/** These errors can be caused by one key, and must not fail the other reads of its batch. */
const KEY_ERRORS = /CROSSSLOT|same slot|NOPERM|WRONGTYPE/i;

/**
 * Lets the reads of simultaneous requests share one script call, if one server holds every key.
 * A proxy such as twemproxy sends a script to the shard of its first key, without checking the
 * others. There a shared call would miss another user's logout, so a probe rules that out first.
 */
export class ReadBatcher {
  readonly #batcher = new Batcher<Read, Values>((reads) => this.send(reads));
  /** The id of the only server. It is `null` if there are several, and `undefined` if not known. */
  #server: string | null | undefined;
  #isProbing = false;

  constructor(private readonly scripts: ReadScripts) {}

  read(read: Read): Promise<Values> {
    const canShare = this.#server !== null && read.keys.length <= MOST_KEYS;
    return canShare ? this.#batcher.add(read) : this.scripts.one(read);
  }

  private async send(reads: readonly Read[]): Promise<Awaitable<Values>[]> {
    const values = reads.length > 1 ? await this.readTogether(reads) : undefined;
    if (values === undefined) return reads.map((read) => this.scripts.one(read));
    let end = 0;
    return reads.map(({ keys }) => values.slice(end, (end += keys.length)));
  }

  /** Returns `undefined` if the reads must be sent one by one. */
  private async readTogether(reads: readonly Read[]): Promise<Values | undefined> {
    const server = this.#server;
    if (server === undefined) void this.probe();
    if (typeof server !== 'string') return undefined;
    const keys: string[] = [];
    for (const read of reads) keys.push(...read.keys);
    try {
      const values = await this.scripts.together(keys, server);
      // Another server has responded, after a failover or because a shard was added.
      if (values === undefined && this.#server === server) this.#server = undefined;
      return values;
    } catch (error) {
      if (KEY_ERRORS.test(messageOf(error))) return undefined;
      throw error;
    }
  }

  private async probe(): Promise<void> {
    if (this.#isProbing) return;
    this.#isProbing = true;
    // If a probe fails, the next batch starts another. The reads themselves report an outage.
    const results = await Promise.allSettled(PROBED_TAGS.map((tag) => this.scripts.serverOf(tag)));
    const ids = results.flatMap((result) => (result.status === 'fulfilled' ? [result.value] : []));
    if (ids.length === results.length) this.#server = new Set(ids).size === 1 ? ids[0] : null;
    this.#isProbing = false;
  }
}
