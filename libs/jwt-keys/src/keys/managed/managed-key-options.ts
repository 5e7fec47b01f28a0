import { ConfigurationError } from '../../errors/configuration-error.js';
import type { OptionReader } from '../../options/option-reader.js';
import { messageOf } from '../../reporting/log-text.js';
import type { Duration } from '../../time/duration.js';
import { type Algorithm, ALGORITHMS } from '../parsing/algorithms.js';
import { type KeyFile, PROBABLY_UNSET } from '../parsing/key-file.js';
import { readSecret } from '../parsing/parse-key.js';
import { tooManyKeysError } from '../ring/bind-key.js';
import { KeyRing } from '../ring/key-ring.js';
import { JWKS_MAX_AGE, type KeySettings, KeySource, type OpenKeys } from '../ring/key-source.js';
import { type KeyOptions, readKeyList } from '../sources/key-list.js';
import { MARGIN_SECONDS } from '../sources/ring-document.js';
import { ManagedKeys } from './managed-keys.js';
import { RingCipher } from './ring-cipher.js';

/**
 * An encryption secret has at least 32 random bytes. Make one with `openssl rand -base64 32`.
 * Start-up stops if it is `undefined`, for example because an environment variable is not set.
 */
export type EncryptionSecret = string | Uint8Array | KeyFile | undefined;

/** These options set the algorithm, the schedule and the encryption of {@link managedKeys}. */
export interface ManagedKeysOptions {
  /** Sets the algorithm of new keys. The default is `'ES256'`. */
  readonly alg?: Algorithm;
  /** Sets how long each key signs, from 10 seconds to 3650 days. The default is 30 days. */
  readonly rotateEvery?: Duration;
  /**
   * This secret encrypts the key ring in the store, and is required. If you give a list, the first
   * secret encrypts, and every secret can decrypt.
   */
  readonly encryptWith: EncryptionSecret | readonly EncryptionSecret[];
  /**
   * Sets how long other services may cache the public keys. The default is 5 minutes, or half of
   * `rotateEvery` if that is shorter.
   */
  readonly jwksMaxAge?: Duration;
  /**
   * Sets how long a replica keeps signing while it cannot reach the store. The default is one day,
   * or `rotateEvery` if that is shorter.
   */
  readonly maxOutage?: Duration;
  /**
   * Lists the keys that you used before `managedKeys`. They verify tokens, and never sign. By
   * default there are none.
   */
  readonly alsoAccept?: readonly KeyOptions[];
}

const DAY = 86_400;
const MIN_SECRET_BYTES = 32;
/** This many RSA keys still fit easily in a JWK set and in a store record. */
const MAX_LIVE_KEYS = 200;

/**
 * Generates, publishes and retires signing keys on a schedule. Pass the result as the `keys`
 * option. The key ring is kept encrypted in `store`, so all replicas share it.
 *
 * @example
 * ```ts
 * import { Redis } from 'ioredis';
 * import { JwtKeysModule, managedKeys } from 'nestjs-jwt-keys';
 * import { redisStore } from 'nestjs-jwt-keys/redis';
 *
 * JwtKeysModule.forRoot({
 *   store: redisStore(new Redis()),
 *   keys: managedKeys({ rotateEvery: '30 days', encryptWith: process.env.RING_SECRET }),
 * });
 * ```
 */
export function managedKeys(options: ManagedKeysOptions): KeySource {
  return new ManagedSource(options);
}

class ManagedSource extends KeySource {
  readonly #options: unknown;

  constructor(options: unknown) {
    super();
    this.#options = options ?? {};
  }

  read(moduleOptions: OptionReader, { hasStore, insistOnKid }: KeySettings): OpenKeys {
    const options = moduleOptions.section('keys', this.#options);
    if (!hasStore) {
      options.addError(
        '',
        'managedKeys keeps its key ring in `store`, which is not set. Add `store: redisStore(redis)` or `store: postgresStore(pool)`.',
      );
    }
    const alg = options.oneOf('alg', ALGORITHMS) ?? 'ES256';
    const rotateEvery = options.duration('rotateEvery', 10) ?? 30 * DAY;
    if (rotateEvery > 3650 * DAY) {
      options.addError('rotateEvery', 'must be at most 3650 days. A number is read as seconds.');
    }
    const [cipher, ...olderCiphers] = readCiphers(options);
    const margin = Math.min(MARGIN_SECONDS, rotateEvery / 4);
    const jwksMaxAge = Math.floor(
      options.duration('jwksMaxAge', 0) ?? Math.min(JWKS_MAX_AGE, rotateEvery / 2),
    );
    if (jwksMaxAge + margin > rotateEvery) {
      options.addError(
        'jwksMaxAge',
        `must be at least ${margin} s shorter than \`rotateEvery\`, so that other services see each key before it signs.`,
      );
    }
    const maxOutage = options.duration('maxOutage', 30) ?? Math.min(DAY, rotateEvery);
    const alsoAccept = readKeyList(options, 'alsoAccept');
    const tooManyKeys = tooManyKeysError(new KeyRing(alsoAccept, insistOnKid));
    if (tooManyKeys !== undefined) options.addError('alsoAccept', tooManyKeys);

    return async ({ clock, records, tokenLifetime, longestKind }) => {
      if (records === undefined || cipher === undefined) {
        throw new ConfigurationError(['keys: managedKeys needs `store` and `encryptWith`.']);
      }
      if ((tokenLifetime + maxOutage + MARGIN_SECONDS) / rotateEvery > MAX_LIVE_KEYS) {
        throw new ConfigurationError([
          `keys.rotateEvery: more than ${MAX_LIVE_KEYS} keys would be in use at once. Rotate less often, ` +
            `or shorten \`${longestKind ? `tokenKinds.${longestKind}` : 'jwt'}.expiresIn\` or \`maxOutage\`.`,
        ]);
      }
      return new ManagedKeys({
        clock,
        records,
        policy: { alg, rotateEvery: rotateEvery * 1000, publishFor: (jwksMaxAge + margin) * 1000 },
        limits: { tokenLifetime: tokenLifetime * 1000, maxOutage: maxOutage * 1000 },
        ciphers: [cipher, ...olderCiphers],
        refreshMs: Math.min(5, margin / 4) * 1000,
        jwksMaxAge,
        insistOnKid,
        alsoAccept,
      }).open();
    };
  }
}

function readCiphers(options: OptionReader): RingCipher[] {
  const given = options.value('encryptWith');
  const isList = Array.isArray(given) && given.length > 0;
  const secrets: unknown[] = isList ? given : [given];
  return secrets.flatMap((secret, index) => {
    try {
      if (secret === undefined || Array.isArray(secret)) {
        throw new TypeError(
          `is missing. ${PROBABLY_UNSET} Make a secret with \`openssl rand -base64 32\`.`,
        );
      }
      const { key } = readSecret(secret);
      if (Number(key.symmetricKeySize) >= MIN_SECRET_BYTES) return new RingCipher(key);
      throw new RangeError(
        `is shorter than ${MIN_SECRET_BYTES} bytes. Make a secret with \`openssl rand -base64 32\`.`,
      );
    } catch (error) {
      options.addError(isList ? `encryptWith[${index}]` : 'encryptWith', messageOf(error));
      return [];
    }
  });
}
