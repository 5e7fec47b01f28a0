import type { Awaitable } from '../async/awaitable.js';
import { Unavailable } from '../errors/refusals.js';
import type { Algorithm } from '../keys/parsing/algorithms.js';
import type { KeyRing } from '../keys/ring/key-ring.js';
import type { VerifyingKeys } from '../keys/ring/key-source.js';
import { events } from '../reporting/events.js';
import { messageOf, quote } from '../reporting/log-text.js';
import { logger } from '../reporting/logger.js';
import type { Clock } from '../time/duration.js';
import { discoveryUrl, type IssuerNames, jwksUriOf } from './discovery.js';
import { fetchDocument, type IssuerFetch } from './fetch-document.js';
import { readKeySet } from './key-set.js';

/** How a provider's key sets are fetched, and how long they are kept. Times are in seconds. */
export interface FetchSettings {
  readonly allowHttp: readonly string[];
  readonly algorithms: readonly Algorithm[];
  readonly refreshEvery: number;
  readonly maxStale: number;
  readonly cooldown: number;
  readonly timeout: number;
  readonly fetch: IssuerFetch | undefined;
  /** Whether a key set with no usable key is normal, and not an outage. */
  readonly mayBeEmpty: boolean;
}

interface RemoteKeysSettings extends FetchSettings {
  readonly issuerNames: IssuerNames;
  /** The validated URL of the key set. Without it, the URL is found by discovery. */
  readonly jwksUri: string | undefined;
  /**
   * Whether a timer refreshes the keys while there are no requests. Without the timer, the first
   * request after a quiet period waits for a refresh.
   */
  readonly refreshesWhenIdle: boolean;
}

// Without a key set every request gets 503, so the fetch is retried sooner than `cooldown`.
const RETRY_SECONDS = 5;
const IDLE_CHECK_SECONDS = 60;
const SKIPPED_KEYS_SHOWN = 5;

/**
 * One key set of an identity provider. It is fetched on first use, and then refreshed in the
 * background.
 */
export class RemoteKeys implements VerifyingKeys {
  readonly #closed = new AbortController();
  #set: { readonly body: string; readonly ring: KeyRing; readonly at: number } | undefined;
  #discovered: { readonly jwksUri: URL; readonly at: number } | undefined;
  #fetching: Promise<void> | undefined;
  #lastAttempt: number | undefined;
  /** The reason why the last fetch failed, or `undefined` if it succeeded. */
  #failure: string | undefined;
  #idleCheck: NodeJS.Timeout | undefined;

  constructor(
    private readonly settings: RemoteKeysSettings,
    private readonly clock: Clock,
  ) {}

  /** Whether the last fetch failed. */
  get isDown(): boolean {
    return this.#failure !== undefined;
  }

  get runningFetch(): Promise<void> | undefined {
    return this.#fetching;
  }

  current(): Awaitable<KeyRing> {
    const set = this.#set;
    if (set !== undefined && this.secondsSince(set.at) < this.settings.refreshEvery) {
      return set.ring;
    }
    return this.ringAfter(this.refreshIfDue());
  }

  /** Returns the keys, unless there are none or they are too old. It never starts a fetch. */
  usable(): KeyRing | undefined {
    const { refreshEvery, maxStale } = this.settings;
    const set = this.#set;
    return set && this.secondsSince(set.at) < refreshEvery + maxStale ? set.ring : undefined;
  }

  /** Starts a fetch if the keys are old or missing. Returns it if a request should wait for it. */
  refreshIfDue(): Promise<void> | undefined {
    const { refreshEvery, maxStale, cooldown, refreshesWhenIdle } = this.settings;
    const age = this.#set === undefined ? Infinity : this.secondsSince(this.#set.at);
    if (age < refreshEvery) return undefined;
    if (!(age < refreshEvery + maxStale)) return this.refresh(Math.min(cooldown, RETRY_SECONDS));
    const quietFor = this.secondsSince(this.#lastAttempt ?? 0);
    const fetching = this.refresh(cooldown);
    return refreshesWhenIdle || quietFor < refreshEvery + IDLE_CHECK_SECONDS ? undefined : fetching;
  }

  async reload(): Promise<KeyRing> {
    const { issuerNames, cooldown } = this.settings;
    const ring = await this.ringAfter(this.refreshIfDue() ?? this.refresh(cooldown));
    if (this.#failure === undefined) return ring;
    // The response is 503, because the provider may have added the token's key, and a 401 would
    // make the client discard the token.
    throw new Unavailable(
      'issuer_unavailable',
      `the token matches no known key of ${quote(issuerNames[0])}, whose set cannot be fetched: ${this.#failure}`,
    );
  }

  close(): void {
    clearInterval(this.#idleCheck);
    this.#closed.abort();
  }

  private ringAfter(fetching: Promise<void> | undefined): Awaitable<KeyRing> {
    return fetching === undefined ? this.usableRing() : fetching.then(() => this.usableRing());
  }

  private usableRing(): KeyRing {
    const ring = this.usable();
    if (ring !== undefined) return ring;
    const { issuerNames } = this.settings;
    const state = this.#set
      ? 'the cached keys are older than `maxStale` allows'
      : 'there are no keys';
    const cause = this.#failure === undefined ? '' : `: ${this.#failure}`;
    throw new Unavailable('issuer_unavailable', `${state} for ${quote(issuerNames[0])}${cause}`);
  }

  /**
   * Returns the running fetch. If there is none, it starts one, unless the last fetch ended less
   * than `pause` seconds ago.
   */
  private refresh(pause: number): Promise<void> | undefined {
    if (this.#fetching !== undefined || this.#closed.signal.aborted) return this.#fetching;
    if (this.#lastAttempt === undefined || this.secondsSince(this.#lastAttempt) >= pause) {
      this.#fetching = this.fetchSet().then(
        () => this.recordResult(undefined),
        (error: unknown) => this.recordResult(messageOf(error)),
      );
    }
    return this.#fetching;
  }

  private async fetchSet(): Promise<void> {
    const { jwksUri } = this.settings;
    const body = await this.download(jwksUri ? new URL(jwksUri) : await this.discover());
    const ring = body === this.#set?.body ? this.#set.ring : await this.read(body);
    this.#set = { body, ring, at: this.clock() };
  }

  private async read(body: string): Promise<KeyRing> {
    const { ring, skipped } = await readKeySet(body, this.settings.algorithms);
    const reasons = skipped.slice(0, SKIPPED_KEYS_SHOWN).join('; ');
    if (ring.keys.length === 0 && !this.settings.mayBeEmpty) {
      // This is a valid response in which the provider says that the old keys are gone, so they are
      // dropped.
      this.#set = undefined;
      throw new Error(`the key set has no usable key${reasons && ` (${reasons})`}`);
    }
    if (skipped.length > 0) {
      logger.debug(
        `Skipped keys of ${quote(this.settings.issuerNames[0])}, ${skipped.length} in all: ${reasons}`,
      );
    }
    return ring;
  }

  private async discover(): Promise<URL> {
    const { issuerNames, allowHttp, refreshEvery } = this.settings;
    const known = this.#discovered;
    const isFresh = known !== undefined && this.secondsSince(known.at) < refreshEvery;
    if (isFresh && this.#failure === undefined) return known.jwksUri;
    try {
      const body = await this.download(discoveryUrl(issuerNames[0]));
      this.#discovered = { jwksUri: jwksUriOf(body, issuerNames, allowHttp), at: this.clock() };
      return this.#discovered.jwksUri;
    } catch (error) {
      if (known === undefined) throw error;
      // The key set is often on another host, which may still be up.
      logger.debug(`Keeping the last "jwks_uri" of ${quote(issuerNames[0])}: ${messageOf(error)}`);
      return known.jwksUri;
    }
  }

  private download(url: URL): Promise<string> {
    return fetchDocument(url, this.settings, this.#closed.signal);
  }

  private recordResult(failure: string | undefined): void {
    const wasDown = this.#failure !== undefined;
    this.#fetching = undefined;
    this.#lastAttempt = this.clock();
    this.#failure = failure;
    if (this.#closed.signal.aborted) return;
    const [name] = this.settings.issuerNames;
    if (failure === undefined && this.settings.refreshesWhenIdle) {
      this.#idleCheck ??= this.startIdleRefresh();
    }
    if (failure !== undefined && !wasDown) {
      logger.warn(`Cannot get the keys of the issuer ${quote(name)}: ${failure}.`);
      events.outage.publish({ service: 'issuer', state: 'down', name, reason: failure });
    } else if (failure === undefined && wasDown) {
      logger.log(`The issuer ${quote(name)} serves its keys again.`);
      events.outage.publish({ service: 'issuer', state: 'up', name });
    }
  }

  /**
   * Refreshes the keys while there are no requests. Otherwise, the first request after a quiet
   * period could be accepted with a key that was withdrawn long ago.
   */
  private startIdleRefresh(): NodeJS.Timeout {
    const { refreshEvery, cooldown } = this.settings;
    const check = (): void => {
      if (this.#set !== undefined && this.secondsSince(this.#set.at) >= refreshEvery) {
        void this.refresh(cooldown);
      }
    };
    return setInterval(check, Math.min(refreshEvery, IDLE_CHECK_SECONDS) * 1000).unref();
  }

  private secondsSince(time: number): number {
    // The absolute value keeps a clock that was set back from extending a cooldown or the life of a
    // key set.
    return Math.abs(this.clock() - time) / 1000;
  }
}
