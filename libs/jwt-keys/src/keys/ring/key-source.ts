import type { Awaitable } from '../../async/awaitable.js';
import type { OptionReader } from '../../options/option-reader.js';
import type { RecordStore } from '../../stores/store.js';
import type { Clock } from '../../time/duration.js';
import type { KeyRing } from './key-ring.js';
import { describeKeys, type KeyInfo } from './key-schedule.js';
import type { RingKey } from './ring-key.js';

/** The default time for which verifiers may cache the published key set, in seconds. */
export const JWKS_MAX_AGE = 300;

export const CANNOT_SIGN = 'No token can be issued: `keys` has public keys only.';

const NOT_MANAGED =
  'Only `managedKeys` can be changed from the application. To change a ring file, use the ' +
  '`jwt-keys` command. To change a list of keys, edit the `keys` option.';

/** The parts of the application that a key source needs. */
export interface KeyContext {
  readonly clock: Clock;
  /** This is set if the `store` option is given. Its calls have a timeout. */
  readonly records: RecordStore | undefined;
  /** How long a new token is accepted, in seconds. It is the longest `expiresIn` plus `leeway`. */
  readonly tokenLifetime: number;
  /** The token kind that lasts longest, if it lasts longer than an access token. */
  readonly longestKind?: string | undefined;
}

/**
 * The keys that verify the tokens of this application or of an identity provider. They may change
 * while the application runs.
 */
export interface VerifyingKeys {
  /**
   * Returns the current key ring. It is called on every request, so it returns a promise only if a
   * ring must be fetched first. It returns the same object until the keys change.
   */
  current(): Awaitable<KeyRing>;
  /**
   * Looks for a newer ring after a token matched no key of `current()`. Reloads are rate-limited.
   */
  reload(): Awaitable<KeyRing>;
}

/** The application's own keys. */
export abstract class OwnKeys implements VerifyingKeys {
  /** This is `false` if there are only public keys, which can verify but cannot sign. */
  abstract readonly canSign: boolean;
  /** How long verifiers may cache the published key set, in seconds. */
  abstract readonly jwksMaxAge: number;
  abstract current(): Awaitable<KeyRing>;
  abstract reload(): Awaitable<KeyRing>;
  /** Returns the current signing key. Throws if there is none. */
  abstract signer(): Awaitable<RingKey>;
  abstract close(): Awaitable<void>;

  async list(): Promise<KeyInfo[]> {
    const ring = await this.current();
    return describeKeys(
      ring.keys.map((key) => ({ key })),
      ring.signer,
      0,
    );
  }

  rotate(_immediately: boolean): Promise<KeyInfo> {
    return Promise.reject(new Error(NOT_MANAGED));
  }

  withdraw(_kid: string): Promise<void> {
    return Promise.reject(new Error(NOT_MANAGED));
  }
}

/** The validated `keys` option. Each application calls this function to load its keys. */
export type OpenKeys = (context: KeyContext) => Promise<OwnKeys>;

/** The other module options that affect the keys. */
export interface KeySettings {
  readonly hasStore: boolean;
  readonly insistOnKid: boolean;
}

/**
 * A key source provides keys that change while the application runs. Create one with `managedKeys`
 * or `keyRingFile`.
 */
export abstract class KeySource {
  /** This member exists only so that TypeScript does not accept any object as a `KeySource`. */
  declare protected readonly brand: never;

  /** @internal Validates the source. It adds errors to the module's `options`, under `keys`. */
  abstract read(options: OptionReader, settings: KeySettings): OpenKeys;
}
