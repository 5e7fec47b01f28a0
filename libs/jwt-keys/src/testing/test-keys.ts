import { randomBytes } from 'node:crypto';
import { type Algorithm, hashBytes } from '../keys/parsing/algorithms.js';
import { generatePemSync } from '../keys/parsing/generate-key.js';
import type { KeyOptions } from '../keys/sources/key-list.js';

/**
 * Returns a value for the `keys` option. It holds one new key with a unique `kid`, which is not
 * saved anywhere. The default algorithm is ES256.
 */
export function testKeys(alg: Algorithm = 'ES256'): KeyOptions[] {
  const kid = `test-${randomBytes(6).toString('hex')}`;
  if (alg.startsWith('HS')) return [{ kid, alg, secret: randomBytes(hashBytes(alg)) }];
  // The key is generated synchronously, so that this function can be called inside `@Module()`.
  return [{ kid, alg, privateKey: generatePemSync(alg) }];
}
