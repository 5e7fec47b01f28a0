import { randomUUID } from 'node:crypto';
import { messageOf } from '../../reporting/log-text.js';
import { LossDetector } from '../loss-detector.js';
import { type Read, ReadBatcher, type Values } from './read-batcher.js';
import type { RunScript } from './redis-client.js';
import { READ } from './scripts.js';
import { slotOf, tagOf } from './slots.js';

type Markers = 'one' | 'per-slot' | 'none';

interface Reply {
  readonly values: Values;
  readonly marker: string | null;
  /** The server's replication id, if INFO shows it. */
  readonly server: string | null;
}

/** Reads records from a master, together with the marker that shows whether they were lost. */
export class RecordReader {
  readonly #losses = new LossDetector(
    'Redis',
    'FLUSHALL, eviction or a restart without persistence',
  );
  readonly #batcher = new ReadBatcher({
    one: (read) => this.readGroup(read),
    together: (keys, server) => this.readTogether(keys, server),
    serverOf: async (tag) => (await this.send([], `${this.prefix}:{${tag}}:probe`, false)).server,
  });
  /** A script reaches only one slot of a Cluster, so there each slot has its own marker. */
  #markers: Markers;
  #canReadInfo = true;

  constructor(
    private readonly run: RunScript,
    private readonly prefix: string,
    isCluster: boolean,
  ) {
    this.#markers = isCluster ? 'per-slot' : 'one';
  }

  /** Reads the marker, so that a loss of records before the first request is noticed too. */
  async open(canReadInfo: boolean): Promise<void> {
    this.#canReadInfo = canReadInfo;
    // Each read reports its own failure, and the counters do not need the marker.
    if (this.#markers === 'one') await this.readGroup({ tag: '', keys: [] }).catch(() => {});
  }

  read(read: Read): Promise<Values> {
    const canBatch = this.#markers === 'one' && this.#canReadInfo;
    return canBatch ? this.#batcher.read(read) : this.readGroup(read);
  }

  private async readGroup(read: Read, markers = this.#markers): Promise<Values> {
    const markerKey = this.markerKey(read.tag, markers);
    let reply: Reply;
    try {
      reply = await this.send(read.keys, markerKey, markers !== 'none');
    } catch (error) {
      // A managed service can hide its shards behind one address and hash keys in its own way, and
      // an ACL can allow only the records' keys. Reads must still work, so they fall back to one
      // marker per slot, and then to no marker.
      if (markers === 'none' || !/CROSSSLOT|same slot|NOPERM/i.test(messageOf(error))) throw error;
      return this.readGroup(read, markers === 'one' ? 'per-slot' : 'none');
    }
    this.#markers = markers;
    this.#losses.observe(markerKey, reply.marker);
    return reply.values;
  }

  private async readTogether(keys: readonly string[], server: string): Promise<Values | undefined> {
    const markerKey = this.markerKey('', 'one');
    const reply = await this.send(keys, markerKey, true);
    if (reply.server !== server) return undefined;
    this.#losses.observe(markerKey, reply.marker);
    return reply.values;
  }

  private async send(keys: readonly string[], markerKey: string, mayMark: boolean): Promise<Reply> {
    const settings = [mayMark ? randomUUID() : '', this.#canReadInfo ? '1' : '0'];
    const reply = await this.run(READ, [...keys, markerKey], settings);
    const values = (reply as (string | Buffer | null)[]).map((value) => value?.toString() ?? null);
    const [marker = null, server = null] = values.splice(keys.length);
    return { values, marker, server };
  }

  private markerKey(tag: string, markers: Markers): string {
    if (markers === 'one') return `${this.prefix}:marker`;
    // Without markers, the script still needs a key that it can try to write to.
    return `${this.prefix}:{${markers === 'none' ? tag : tagOf(slotOf(tag))}}:%marker`;
  }
}
