import type { OptionReader } from '../../options/option-reader.js';
import { tooManyKeysError } from '../ring/bind-key.js';
import { KeyRing } from '../ring/key-ring.js';
import {
  CANNOT_SIGN,
  JWKS_MAX_AGE,
  KeySource,
  type OpenKeys,
  OwnKeys,
} from '../ring/key-source.js';
import type { RingKey } from '../ring/ring-key.js';
import { type KeyOptions, readKeyList } from './key-list.js';

/**
 * The `keys` option takes a list of keys, or the result of `managedKeys()` or `keyRingFile()`. In a
 * list, the first key that can sign is the signing key.
 */
export type KeysOption = readonly KeyOptions[] | KeySource;

/**
 * Validates `keys` and `insistOnKid`, and adds any errors to `options`. After an error, start-up
 * stops and the returned function is never called.
 */
export function readKeys(options: OptionReader, app: { hasStore: boolean }): OpenKeys | undefined {
  const given = options.value('keys');
  const insistOnKid = options.boolean('insistOnKid') ?? false;
  if (given === undefined) return undefined;
  if (given instanceof KeySource) return given.read(options, { ...app, insistOnKid });

  const entries: unknown[] = Array.isArray(given) ? given : [];
  if (entries.length === 0) {
    options.addError(
      'keys',
      'must be a list of at least one key, such as `[{ secret }]`, or `managedKeys(...)` or `keyRingFile(path)`.',
    );
  }
  const ring = new KeyRing(readKeyList(options, 'keys', entries), insistOnKid);
  const tooManyKeys = tooManyKeysError(ring);
  if (tooManyKeys !== undefined) options.addError('keys', tooManyKeys);
  return () => Promise.resolve(new ListedKeys(ring));
}

/** Keys that are written in the options, and never change. */
class ListedKeys extends OwnKeys {
  readonly canSign: boolean;
  readonly jwksMaxAge = JWKS_MAX_AGE;

  constructor(private readonly ring: KeyRing) {
    super();
    this.canSign = ring.signer !== undefined;
  }

  current(): KeyRing {
    return this.ring;
  }

  reload(): KeyRing {
    return this.ring;
  }

  signer(): RingKey {
    if (this.ring.signer !== undefined) return this.ring.signer;
    throw new Error(CANNOT_SIGN);
  }

  close(): void {}
}
