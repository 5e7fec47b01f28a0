import { RetryQueue } from '../../async/retry-queue.js';
import { ConfigurationError } from '../../errors/configuration-error.js';
import { Unavailable } from '../../errors/refusals.js';
import { RecordWriter } from '../../records/record-writer.js';
import { quote } from '../../reporting/log-text.js';
import type { RecordStore } from '../../stores/store.js';
import type { Clock } from '../../time/duration.js';
import type { Algorithm } from '../parsing/algorithms.js';
import { parseJwk } from '../parsing/parse-key.js';
import { bindKey } from '../ring/bind-key.js';
import { KeyRing } from '../ring/key-ring.js';
import type { KeyInfo, ScheduledKey } from '../ring/key-schedule.js';
import type { RingKey } from '../ring/ring-key.js';
import { reasonOf, ReloadingKeys } from '../sources/reloading-keys.js';
import type { RingCipher } from './ring-cipher.js';
import {
  emptyRing,
  type ReplicaLimits,
  retirementOf,
  RotationPlan,
  type RotationPolicy,
  type StoredRing,
} from './rotation-plan.js';
import { SpareKeys } from './spare-keys.js';

const RING_GROUP = 'keys';
const RING_RECORD = 'ring';

/**
 * A write conflicts only when another replica's write succeeded, so long runs of conflicts are
 * rare.
 */
const MAX_WRITE_ATTEMPTS = 10;

export interface ManagedKeysSettings {
  readonly clock: Clock;
  readonly records: RecordStore;
  readonly policy: RotationPolicy;
  readonly limits: ReplicaLimits;
  readonly ciphers: readonly [RingCipher, ...RingCipher[]];
  readonly refreshMs: number;
  readonly jwksMaxAge: number;
  readonly insistOnKid: boolean;
  readonly alsoAccept: readonly RingKey[];
}

interface LoadedRing {
  readonly jwe: string | null;
  readonly ring: StoredRing;
  readonly cipher: RingCipher;
}

/** A key ring that all replicas share in one store record. They change it with compare-and-set. */
export class ManagedKeys extends ReloadingKeys {
  readonly canSign = true;
  readonly jwksMaxAge: number;
  readonly #settings: ManagedKeysSettings;
  readonly #spares = new SpareKeys();
  readonly #retries = new RetryQueue();
  #last: (LoadedRing & { readonly schedule: readonly ScheduledKey[] }) | undefined;

  constructor(settings: ManagedKeysSettings) {
    super({ clock: settings.clock, refreshMs: settings.refreshMs, retiresKeys: true });
    this.#settings = settings;
    this.jwksMaxAge = settings.jwksMaxAge;
  }

  async open(): Promise<this> {
    const { policy, ciphers } = this.#settings;
    try {
      await this.startReloading(() =>
        this.loadAndUpdate({ edit: (plan) => plan.setPolicy(policy), cipher: ciphers[0] }),
      );
    } catch (error) {
      this.#retries.close();
      throw new ConfigurationError([`keys: cannot open the managed keys: ${reasonOf(error)}`]);
    }
    return this;
  }

  override close(): Promise<void> {
    this.#retries.close();
    return super.close();
  }

  override async reload(): Promise<KeyRing> {
    const ring = await super.reload();
    if (this.failure === undefined) return ring;
    // Another replica may have added the token's key, so the response is 503 and not 401.
    throw new Unavailable('store_unavailable', `the key ring cannot be read: ${this.failure}`);
  }

  override async signer(): Promise<RingKey> {
    await this.current();
    if (this.isPastMaxOutage()) await super.reload();
    if (!this.isPastMaxOutage()) return super.signer();
    throw new Unavailable(
      'store_unavailable',
      `the key ring could not be read for longer than \`maxOutage\`, so other replicas may have retired its signing key: ${this.failure}`,
    );
  }

  override async rotate(immediately: boolean): Promise<KeyInfo> {
    let kid: string | undefined;
    await this.applyEdit((plan) => (kid = plan.rotate(immediately)));
    const info = this.describe().find((key) => key.kid === kid);
    if (info === undefined) {
      throw new Error('The new key was withdrawn before the rotation finished.');
    }
    return info;
  }

  override async withdraw(kid: string): Promise<void> {
    await this.applyEdit((plan) => {
      const { keys, withdrawn } = plan.ring;
      if (!keys.some((key) => key.kid === kid) && !withdrawn.includes(kid)) {
        throw new RangeError(
          `No managed key has the kid ${quote(kid)}. To remove a key of \`alsoAccept\`, delete it from that option.`,
        );
      }
      plan.withdraw(kid);
    });
  }

  protected load(): Promise<readonly ScheduledKey[]> {
    return this.loadAndUpdate();
  }

  protected ringOf(keys: readonly RingKey[], signer: RingKey | undefined): KeyRing {
    const { insistOnKid, alsoAccept } = this.#settings;
    const ring = new KeyRing(keys, insistOnKid, signer);
    if (ring.algorithmsWithTooManyKeys().length === 0) return ring;
    // Managed keys put a kid in every token, so requiring a kid rejects none of their tokens. The
    // tokens of `alsoAccept` may have none.
    return new KeyRing(keys, (key) => insistOnKid || !alsoAccept.includes(key), signer);
  }

  protected wasWithdrawn({ key }: ScheduledKey): boolean {
    return this.#last?.ring.withdrawn.some((kid) => kid === key.kid) === true;
  }

  private isPastMaxOutage(): boolean {
    return !(this.#settings.clock() < this.loadedAt + this.#settings.limits.maxOutage);
  }

  private async applyEdit(edit: (plan: RotationPlan) => unknown): Promise<void> {
    // The keys are generated first, because requests may have to wait while the change runs.
    await this.#spares.generate((this.#last?.ring ?? this.#settings).policy.alg, 2);
    await this.loadAndApply(() => this.loadAndUpdate({ edit }));
  }

  /** Reads the ring, and writes it back if `edit` or the rotation schedule has changed it. */
  private async loadAndUpdate(
    options: { edit?: (plan: RotationPlan) => unknown; cipher?: RingCipher } = {},
  ): Promise<readonly ScheduledKey[]> {
    const { clock, records, limits, policy } = this.#settings;
    const writer = new RecordWriter(records, this.#retries);
    for (let attempt = 0; attempt < MAX_WRITE_ATTEMPTS; attempt++) {
      const read = await this.read();
      if (this.#last === undefined) {
        await this.#spares.generate(policy.alg, read.jwe === null ? 3 : 2);
      }
      const take = (alg: Algorithm): ReturnType<SpareKeys['take']> => this.#spares.take(alg);
      const plan = new RotationPlan(read.ring, clock(), limits, take);
      try {
        if (this.#last !== undefined) plan.recover(this.#last.ring);
        options.edit?.(plan);
        plan.maintain();
      } finally {
        this.#spares.generateInBackground(plan.ring.policy.alg);
      }
      // The secret changes only at start-up. Otherwise, replicas with the old options would change
      // it back.
      const cipher = options.cipher ?? read.cipher;
      const isSame =
        cipher === read.cipher && JSON.stringify(plan.ring) === JSON.stringify(read.ring);
      if (isSame && read.jwe !== null) return this.cacheSchedule(read);
      const ring = { ...plan.ring, revision: read.ring.revision + 1 };
      const jwe = await cipher.encrypt(ring);
      if (await writer.write(RING_GROUP, [{ name: RING_RECORD, expect: read.jwe, value: jwe }])) {
        return this.cacheSchedule({ jwe, ring, cipher });
      }
    }
    throw new Error('other replicas keep changing the key ring.');
  }

  private async read(): Promise<LoadedRing> {
    const { records, ciphers, policy } = this.#settings;
    const [jwe = null] = await records.read(RING_GROUP, [RING_RECORD]);
    // If the store has lost the ring, our copy is written back. A new ring would log everyone out.
    if (jwe === null) {
      return {
        jwe,
        ring: this.#last?.ring ?? emptyRing(policy),
        cipher: this.#last?.cipher ?? ciphers[0],
      };
    }
    if (jwe === this.#last?.jwe) return this.#last;
    for (const cipher of ciphers) {
      const ring = await cipher.decrypt(jwe);
      if (ring !== undefined) return { jwe, ring, cipher };
    }
    throw new Error(
      'no secret in `encryptWith` decrypts the stored key ring, which was left as it is. ' +
        'List the secret that encrypted it: `encryptWith: [newSecret, oldSecret]`.',
    );
  }

  private cacheSchedule(loaded: LoadedRing): readonly ScheduledKey[] {
    if (loaded === this.#last) return this.#last.schedule;
    const known = new Map(this.#last?.schedule.map(({ key }) => [key.kid, key]));
    const managed = loaded.ring.keys.map((stored) => ({
      key: known.get(stored.kid) ?? bindKey(parseJwk({ ...stored.jwk }), { kid: stored.kid }),
      createdAt: stored.createdAt,
      signsFrom: stored.signsFrom,
      signsUntil: stored.signsUntil,
      retiresAt: retirementOf(stored),
    }));
    const schedule = [...managed, ...this.#settings.alsoAccept.map((key) => ({ key }))];
    this.#last = { ...loaded, schedule };
    return schedule;
  }
}
