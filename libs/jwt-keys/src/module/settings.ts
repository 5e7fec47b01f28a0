import { CrossSiteCheck } from '../authentication/cross-site.js';
import { type AttemptRates, readFailedAttempts } from '../authentication/failed-attempts.js';
import { JwtSources } from '../authentication/jwt-sources.js';
import { ErrorSettings } from '../decisions/error-formats.js';
import { DeviceSettings } from '../devices/device-settings.js';
import { EndpointSettings } from '../endpoints/endpoint-settings.js';
import { ENDPOINTS } from '../endpoints/endpoints.js';
import { checkRefreshCookie } from '../endpoints/refresh-cookie-checks.js';
import { readIssuers } from '../issuers/issuer-options.js';
import type { OpenKeys } from '../keys/ring/key-source.js';
import { readKeys } from '../keys/sources/key-options.js';
import { OptionReader } from '../options/option-reader.js';
import { PipelineSettings } from '../pipeline/pipeline-settings.js';
import type { PolicyOf } from '../policies/policy.js';
import { logger } from '../reporting/logger.js';
import { ClientAddresses } from '../request/addresses.js';
import { readStoreOptions, type StoreSettings } from '../stores/store-options.js';
import { ThrottleSettings } from '../throttling/throttle-settings.js';
import type { Clock } from '../time/duration.js';
import { type KindSettings, readTokenKinds } from '../token-kinds/kind-options.js';
import type { Issuers } from '../tokens/authority.js';
import { TokenSettings } from '../tokens/token-settings.js';
import { readUserCache } from '../tokens/user-cache-options.js';
import { isRecord } from '../type-guards.js';
import type { UserProvider } from '../users/user.js';
import { OTHER_SPELLINGS } from './other-spellings.js';

/** Options that replace the module's own. Only the test helpers set any. */
export const OPTION_OVERRIDES = Symbol('option overrides');

/** All the options, validated together. Each part of the library reads its own. */
export class Settings {
  readonly clock: Clock;
  readonly stores: StoreSettings;
  readonly openKeys: OpenKeys | undefined;
  readonly openIssuers: ((clock: Clock) => Issuers) | undefined;
  readonly tokens: TokenSettings;
  readonly tokenKinds: readonly KindSettings[];
  readonly devices: DeviceSettings;
  readonly crossSite: CrossSiteCheck;
  readonly sources: JwtSources;
  readonly failedAttempts: AttemptRates | undefined;
  readonly addresses: ClientAddresses;
  readonly throttling: ThrottleSettings;
  readonly pipeline: PipelineSettings;
  readonly errors: ErrorSettings;
  readonly endpoints: EndpointSettings;
  // This field is private, because a `users` instance may hold hashes or a database password that
  // must not be logged.
  readonly #users: PolicyOf<UserProvider> | undefined;

  /**
   * Throws a `ConfigurationError` that lists the given `errors`, and then every problem with the
   * options.
   */
  constructor(given: unknown, errors: string[] = []) {
    const options = new OptionReader(given, '', errors);
    this.clock = options.parsed('clock', asClock) ?? ((): number => Date.now());
    this.stores = readStoreOptions(options);
    this.openKeys = readKeys(options, this.stores);
    this.devices = new DeviceSettings(options);
    this.tokenKinds = readTokenKinds(options);
    const revocable = this.tokenKinds.find((kind) => kind.revocable);
    const revocation = options.boolean('revocation') ?? (revocable && true);
    const jwt = options.section('jwt');
    for (const reader of [options, jwt]) reader.suggest(OTHER_SPELLINGS);
    const hasRevocation = revocation ?? this.devices.enabled;
    this.tokens = new TokenSettings(jwt, this.clock, hasRevocation, readUserCache(options));
    this.openIssuers = readIssuers(options, this.tokens);
    this.#users = options.checked('users', 'a UserProvider or its class', isClassOrInstance);
    this.crossSite = new CrossSiteCheck(options);
    this.sources = new JwtSources(jwt, this.crossSite);
    this.failedAttempts = readFailedAttempts(options);
    this.addresses = new ClientAddresses(options);
    this.throttling = new ThrottleSettings(options);
    this.pipeline = new PipelineSettings(options, { hasDevices: this.devices.enabled });
    this.errors = new ErrorSettings(options);
    this.endpoints = new EndpointSettings(options, ENDPOINTS, {
      keys: options.value('keys') !== undefined,
      users: this.#users !== undefined,
      revocation: this.tokens.revocation,
      cookie: this.sources.cookie !== undefined,
      devices: this.devices.enabled,
      refreshTokens: this.devices.hasRefreshTokens,
    });
    this.checkTogether(options);
    options.finish();
  }

  get users(): PolicyOf<UserProvider> | undefined {
    return this.#users;
  }

  private checkTogether(options: OptionReader): void {
    const hasKeys = options.value('keys') !== undefined;
    const issuers = options.value('issuers');
    if (!hasKeys && (issuers === undefined || (Array.isArray(issuers) && issuers.length === 0))) {
      options.addError(
        'keys',
        'is required, unless there are `issuers`. Run `npx jwt-keys generate ring.json`, and ' +
          "set `keys: keyRingFile('ring.json')`.",
      );
    }
    if (options.has('users') && options.value('users') === undefined) {
      logger.warn(
        '`users` is undefined, which a circular import can cause. Users are therefore built from ' +
          'claims and never looked up. If you want that, leave the option out.',
      );
    }
    const revocable = this.tokenKinds.find((kind) => kind.revocable);
    const revocableOption = revocable && `tokenKinds.${revocable.name}.revocable`;
    if (revocableOption !== undefined && !this.tokens.revocation) {
      options.addError('revocation', `cannot be false with \`${revocableOption}\`.`);
    }
    if (this.tokens.revocation && !this.stores.hasStore) {
      options.addError(
        this.devices.enabled ? this.devices.option : (revocableOption ?? 'revocation'),
        'needs `store`, which remembers logins and logouts. For development, add ' +
          "`store: memoryStore()`. In production, use `redisStore(client)` from 'nestjs-jwt-keys/redis', " +
          "or `postgresStore(pool)` from 'nestjs-jwt-keys/postgres'.",
      );
    }
    if (this.tokens.userCache && !this.tokens.revocation) {
      options.addError(
        'userCache',
        'needs revocation, which is how each replica learns that a user has changed. Add ' +
          '`revocation: true` and a `store`.',
      );
    }
    if (this.tokens.userCache && !this.#users) {
      options.addError('userCache', 'caches what `users` loads. Add `users`, or leave it out.');
    }
    if (!this.devices.enabled) return;
    const { option } = this.devices;
    checkRefreshCookie(options, this.devices, this.sources, this.endpoints);
    if (!this.tokens.revocation) {
      options.addError('revocation', `cannot be false with \`${option}\`.`);
    }
    if (!hasKeys) options.addError(option, 'needs `keys`, with which it signs access tokens.');
    if (!this.#users) {
      options.addError(option, 'needs `users`, because each refresh loads the user again.');
    }
  }
}

function asClock(value: unknown): Clock {
  if (typeof value === 'function' && Number.isFinite((value as Clock)())) return value as Clock;
  throw new TypeError('must be a function that returns milliseconds, as `Date.now` does.');
}

function isClassOrInstance(value: unknown): boolean {
  return typeof value === 'function' || isRecord(value);
}
