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
 * A key can be PEM, DER, a JWK, one of Node's key objects or `keyFile(path)`. Start-up stops if it
 * is `undefined`, for example because an environment variable is not set.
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

/** Describes one key of the key ring. It must have a `secret`, a `privateKey` or a `publicKey`. */
export type KeyOptions = {
  /**
   * Sets the key's id, which is written in the header of each token that the key signs. By default
   * a JWK keeps its own `kid`, and any other key has no id.
   */
  readonly kid?: string;
  /**
   * Sets the one algorithm that the key is used with. The default is a JWK's own `alg`, or else
   * HS256, RS256, EdDSA or the curve's algorithm, depending on the type of the key.
   */
  readonly alg?: Algorithm | 'Ed25519';
  /**
   * Allows a secret that is shorter than its hash, or an RSA key under 2048 bits. Use it only
   * during a migration. By default, a weak key stops start-up.
   */
  readonly allowWeak?: boolean;
} & (
  | {
      /**
       * This shared secret signs and verifies tokens with HMAC. A string is used as its exact UTF-8
       * bytes.
       */
      readonly secret: KeyInput;
      readonly privateKey?: never;
      readonly publicKey?: never;
    }
  | {
      /** This private key signs and verifies tokens. */
      readonly privateKey: KeyInput;
      /** Decrypts an encrypted `privateKey`. By default there is no passphrase. */
      readonly passphrase?: string | Uint8Array;
      /** If you give this key, it must match `privateKey`. By default it is derived from that key. */
      readonly publicKey?: KeyInput;
      readonly secret?: never;
    }
  | {
      /** This public key verifies tokens, and cannot sign them. */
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
    else {
      reader.addError(
        'kid',
        `is already the kid of ${name}[${first}]. Give each key a different kid.`,
      );
    }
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
    'a string or bytes',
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
      'is not the public key of `privateKey`. List it as a separate entry.',
    );
  }
  return key;
}
