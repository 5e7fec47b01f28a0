import type { Awaitable } from '../../async/awaitable.js';
import { Refusal } from '../../errors/refusals.js';
import { events, type RotationEvent } from '../../reporting/events.js';
import { messageOf, quote } from '../../reporting/log-text.js';
import { logger } from '../../reporting/logger.js';
import type { Clock } from '../../time/duration.js';
import { KeyRing } from '../ring/key-ring.js';
import { describeKeys, type KeyInfo, type ScheduledKey, signerAt } from '../ring/key-schedule.js';
import { CANNOT_SIGN, OwnKeys } from '../ring/key-source.js';
import type { RingKey } from '../ring/ring-key.js';
import { ReloadLimiter } from './reload-limiter.js';

export interface ReloadOptions {
  readonly clock: Clock;
  /**
   * How often the source is reloaded. A request waits for a reload if the last check is twice this
   * old.
   */
  readonly refreshMs: number;
  /** Whether a key is removed automatically at its `retiresAt`. */
  readonly retiresKeys: boolean;
  /** The path of the ring file, for events and log messages. */
  readonly name?: string;
}

/**
 * The base class for keys that are reloaded regularly from a file or a store. While the source
 * fails, the last keys that loaded stay in use. Their dates and the clock decide which key signs.
 */
export abstract class ReloadingKeys extends OwnKeys {
  /** The reason why the latest reload failed, or `undefined` if it succeeded. */
  protected failure: string | undefined;
  /** The time at which the latest successful reload started. */
  protected loadedAt = -Infinity;
  readonly #options: ReloadOptions;
  readonly #limiter: ReloadLimiter;
  #schedule: readonly ScheduledKey[] = [];
  #activeKeys: readonly ScheduledKey[] = [];
  #ring = new KeyRing([], false);
  /** `#ring` is valid from `#builtAt` until `#changesAt`. */
  #builtAt = Infinity;
  #changesAt = -Infinity;
  #checkedAt = -Infinity;
  #refreshing: Promise<void> | undefined;
  #queue: Promise<unknown> = Promise.resolve();
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(options: ReloadOptions) {
    super();
    this.#options = options;
    // A running reload may have started before the key was added, so a new reload follows it.
    const reloadAfterCurrent = (): Promise<void> =>
      Promise.resolve(this.#refreshing).then(() => this.refresh());
    this.#limiter = new ReloadLimiter(reloadAfterCurrent, options.clock);
  }

  /**
   * Loads the keys from the source. It must return the same array as long as nothing has changed.
   */
  protected abstract load(): Promise<readonly ScheduledKey[]>;
  protected abstract ringOf(keys: readonly RingKey[], signer: RingKey | undefined): KeyRing;
  /** Checks whether a key was removed from the ring before its last token expired. */
  protected abstract wasWithdrawn(key: ScheduledKey, now: number): boolean;

  /**
   * Loads the keys for the first time, and then starts the reload timer. Throws if the first load
   * fails.
   */
  protected async startReloading(
    first = (): Promise<readonly ScheduledKey[]> => this.load(),
  ): Promise<void> {
    await this.loadAndApply(first);
    this.#timer = setInterval(() => void this.refresh(), this.#options.refreshMs).unref();
  }

  current(): Awaitable<KeyRing> {
    const { clock, refreshMs } = this.#options;
    const now = clock();
    // The timer normally keeps the age small. It grows if the process was paused or the clock
    // moved.
    const age = Math.abs(now - this.#checkedAt);
    if (age >= 2 * refreshMs) return this.catchUp(now);
    if (age >= 1.5 * refreshMs) void this.refresh();
    return this.ringAt(now);
  }

  /**
   * Waits for a new reload, because only a reload that started after a token arrived can show that
   * the token's key does not exist.
   */
  async reload(): Promise<KeyRing> {
    // While the source is failing, requests do not wait for the pause between reloads.
    const skipsPause = this.failure !== undefined && this.#limiter.isPausing;
    if (skipsPause) await this.#limiter.latest;
    if (!skipsPause || this.failure === undefined) await this.#limiter.next();
    return this.ringAt(this.#options.clock());
  }

  async signer(): Promise<RingKey> {
    const { signer } = await this.current();
    if (signer === undefined) throw new Error(CANNOT_SIGN);
    return signer;
  }

  override async list(): Promise<KeyInfo[]> {
    await this.current();
    return this.describe();
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#timer);
    await this.#queue;
  }

  protected describe(): KeyInfo[] {
    const now = this.#options.clock();
    const { signer } = this.ringAt(now);
    return describeKeys(this.#activeKeys, signer, now);
  }

  /**
   * Calls `read` and starts to use the keys that it returns. The calls run one at a time, so an
   * older result never replaces a newer one.
   */
  protected loadAndApply(read: () => Promise<readonly ScheduledKey[]>): Promise<void> {
    const done = this.#queue.then(async () => {
      const startedAt = this.#options.clock();
      const schedule = await read();
      this.loadedAt = this.#checkedAt = startedAt;
      if (schedule !== this.#schedule) this.#changesAt = -Infinity;
      this.#schedule = schedule;
      this.ringAt(this.#options.clock());
      this.report(undefined);
    });
    this.#queue = done.catch(() => {});
    return done;
  }

  private async catchUp(now: number): Promise<KeyRing> {
    await this.#refreshing;
    if (Math.abs(now - this.#checkedAt) >= this.#options.refreshMs) await this.refresh();
    return this.ringAt(this.#options.clock());
  }

  private refresh(): Promise<void> {
    if (this.#closed) return Promise.resolve();
    const startedAt = this.#options.clock();
    return (this.#refreshing ??= this.loadAndApply(() => this.load())
      .catch((error: unknown) => {
        this.#checkedAt = startedAt;
        this.report(reasonOf(error));
      })
      .finally(() => (this.#refreshing = undefined)));
  }

  private ringAt(now: number): KeyRing {
    if (now < this.#builtAt || now >= this.#changesAt) this.rebuild(now);
    return this.#ring;
  }

  private rebuild(now: number): void {
    const signer = signerAt(this.#schedule, now);
    const activeKeys = this.#schedule.filter(
      (entry) =>
        entry === signer || !this.#options.retiresKeys || now < (entry.retiresAt ?? Infinity),
    );
    const changes =
      this.#activeKeys.length === 0 ? [] : this.changesTo(activeKeys, signer?.key, now);
    this.#ring = this.ringOf(
      activeKeys.map(({ key }) => key),
      signer?.key,
    );
    this.#activeKeys = activeKeys;
    this.#builtAt = now;
    this.#changesAt = activeKeys
      .flatMap(({ signsFrom, signsUntil, retiresAt }) => [signsFrom, signsUntil, retiresAt])
      .reduce<number>((first, at = 0) => (at > now ? Math.min(first, at) : first), Infinity);
    for (const event of changes) {
      logger.log(`The ${event.alg} key ${quote(event.kid)} is ${event.change}.`);
      events.rotation.publish(event);
    }
  }

  private changesTo(
    next: readonly ScheduledKey[],
    signer: RingKey | undefined,
    now: number,
  ): RotationEvent[] {
    const changes: RotationEvent[] = [];
    const addChange = (change: RotationEvent['change'], { kid, alg }: RingKey): void =>
      void changes.push({ change, kid, alg });
    for (const old of this.#activeKeys) {
      if (next.some(({ key }) => isSame(key, old.key))) continue;
      addChange(this.wasWithdrawn(old, now) ? 'withdrawn' : 'retired', old.key);
    }
    for (const { key } of next) {
      if (!this.#ring.keys.some((old) => isSame(old, key))) addChange('published', key);
    }
    if (signer !== undefined && !isSame(signer, this.#ring.signer)) addChange('signing', signer);
    return changes;
  }

  private report(failure: string | undefined): void {
    const before = this.failure;
    this.failure = failure;
    if ((before === undefined) === (failure === undefined)) return;
    const { name } = this.#options;
    const about = { service: 'keys', ...(name !== undefined && { name }) } as const;
    if (failure === undefined) {
      logger.log('The key ring can be read again.');
      events.outage.publish({ ...about, state: 'up' });
    } else {
      logger.error(
        `The key ring cannot be reloaded, so the last valid keys stay in use: ${failure}`,
      );
      events.outage.publish({ ...about, state: 'down', reason: failure });
    }
  }
}

function isSame(key: RingKey, other: RingKey | undefined): boolean {
  return other !== undefined && key.kid === other.kid && key.verifiesAs(other);
}

/**
 * Returns the cause of an error for the log. The message of a `Refusal` is meant for clients, so
 * its `reason` is used.
 */
export function reasonOf(error: unknown): string {
  return error instanceof Refusal ? error.reason : messageOf(error);
}
