import type { KeyObject, webcrypto, X509Certificate } from 'node:crypto';
import { types } from 'node:util';
import type { JWK } from 'jose';
import type { OptionReader } from '../../options/option-reader.js';
import { messageOf } from '../../reporting/log-text.js';
import { logger } from '../../reporting/logger.js';
import { isRecord } from '../../type-guards.js';
import { type Algorithm, ALGORITHMS } from '../parsing/algorithms.js';
import { type KeyFile, PROBABLY_UNSET } from '../parsing/key-file.js';
import {
  type ParsedKey,
  type Passphrase,
  readAsymmetric,
  readSecret,
} from '../parsing/parse-key.js';
import { bindKey, type KeyBinding } from '../ring/bind-key.js';
import type { RingKey } from '../ring/ring-key.js';

/**
 * A key in any supported format. `undefined`, for example from an unset environment variable, stops
 * start-up.
 */
export type KeyInput =
  | string
  | Uint8Array
  | KeyFile
  | KeyObject
  | webcrypto.CryptoKey
  | X509Certificate
  | webcrypto.JsonWebKey
  | JWK
  | undefined;

/** One key of the ring: a `secret`, a `privateKey` or a `publicKey`. */
export type KeyOptions = {
  /**
   * The key id, which is written in the header of its tokens. For a JWK, the default is its own
   * `kid`.
   */
  readonly kid?: string;
  /**
   * The algorithm. The default is a JWK's own `alg`, or else HS256, RS256, EdDSA or the curve's
   * algorithm, depending on the key type.
   */
  readonly alg?: Algorithm | 'Ed25519';
  /**
   * Allows a secret that is shorter than its hash, or an RSA key under 2048 bits. Use it during a
   * migration.
   */
  readonly allowWeak?: boolean;
} & (
  | {
      /**
       * A shared secret that signs and verifies with HMAC. A string is used as its exact UTF-8
       * bytes.
       */
      readonly secret: KeyInput;
      readonly privateKey?: never;
      readonly publicKey?: never;
    }
  | {
      /** A private key, which signs and verifies tokens. */
      readonly privateKey: KeyInput;
      /** The passphrase of an encrypted `privateKey`. */
      readonly passphrase?: string | Uint8Array;
      /** This is optional. If you give it, it must be the public key of `privateKey`. */
      readonly publicKey?: KeyInput;
      readonly secret?: never;
    }
  | {
      /** A public key, which only verifies tokens. */
      readonly publicKey: KeyInput;
      readonly secret?: never;
      readonly privateKey?: never;
    }
);

const FIELDS = ['secret', 'privateKey', 'publicKey'] as const;

/** Reads the list of keys in the option `name`. Each error is added to `options` with its path. */
export function readKeyList(
  options: OptionReader,
  name: string,
  entries: readonly unknown[] = options.list(name) ?? [],
): RingKey[] {
  const keys: RingKey[] = [];
  const firstWithKid = new Map<string, number>();
  for (const [index, entry] of entries.entries()) {
    const path = `${name}[${index}]`;
    if (
      !isRecord(entry) ||
      Object.prototype.toString.call(entry) !== '[object Object]' ||
      'kty' in entry
    ) {
      options.addError(path, 'must be `{ secret }`, `{ privateKey }` or `{ publicKey }`.');
      continue;
    }
    const reader = options.section(path, entry);
    reader.suggest({
      algorithm: '`alg`',
      keyid: '`kid`',
      issuer: "`issuers: [{ issuer, audience, keys }]` for another service's key",
    });
    const binding = {
      kid: reader.string('kid'),
      alg: reader.oneOf('alg', [...ALGORITHMS, 'Ed25519']),
      allowWeak: reader.boolean('allowWeak'),
    };
    const key = readKey(reader, binding);
    if (key !== undefined) keys.push(key);
    const kid = key?.kid ?? binding.kid;
    if (kid === undefined) continue;
    const first = firstWithKid.get(kid);
    if (first === undefined) firstWithKid.set(kid, index);
    else reader.addError('kid', `is already the kid of ${name}[${first}]. Give each key its own.`);
  }
  return keys;
}

/** Warns if a JWK's `key_ops` shows that it is not meant for signatures (RFC 7517, section 4.3). */
function warnIfNotForSigning({ jwk }: ParsedKey, path: string): void {
  const operations = jwk?.key_ops;
  if (
    !Array.isArray(operations) ||
    operations.some((operation) => operation === 'sign' || operation === 'verify')
  ) {
    return;
  }
  logger.warn(
    `${path} is a JWK whose "key_ops" has neither "sign" nor "verify", so it was made for ` +
      'something else. Use a separate key for tokens.',
  );
}

function readKey(entry: OptionReader, binding: KeyBinding): RingKey | undefined {
  const passphrase = entry.checked<Passphrase>(
    'passphrase',
    'text or bytes',
    (value) => typeof value === 'string' || types.isUint8Array(value),
  );
  const given = FIELDS.filter((field) => entry.value(field) !== undefined);
  // An undefined `privateKey` next to a `publicKey` is an error. Otherwise the service would start
  // and be unable to sign.
  const unset = FIELDS.find((field) => entry.has(field));
  if (unset !== undefined && !given.includes(unset)) {
    entry.addError(unset, `is undefined. ${PROBABLY_UNSET}`);
    return undefined;
  }
  if (given.length === 0 || (given.includes('secret') && given.length > 1)) {
    entry.addError('', 'needs exactly one of `secret`, `privateKey` and `publicKey`.');
    return undefined;
  }
  const [key, publicKey] = given.map((field) => {
    try {
      const value = entry.value(field);
      const wanted = field === 'privateKey' ? 'private' : 'public';
      const parsed =
        field === 'secret' ? readSecret(value) : readAsymmetric(value, wanted, passphrase);
      warnIfNotForSigning(parsed, `${entry.path}.${field}`);
      return bindKey(parsed, binding);
    } catch (error) {
      entry.addError(field, messageOf(error));
      return undefined;
    }
  });
  if (key !== undefined && publicKey !== undefined && !key.verifiesAs(publicKey)) {
    entry.addError(
      'publicKey',
      'is not the other half of `privateKey`. Give it an entry of its own.',
    );
  }
  return key;
}
