import { hkdfSync, type KeyObject } from 'node:crypto';
import { compactDecrypt, CompactEncrypt, errors } from 'jose';
import type { StoredRing } from './rotation-plan.js';

const VERSION = 1;
const HEADER = { alg: 'dir', enc: 'A256GCM' } as const;
const PURPOSE = 'nestjs-jwt-keys managed ring';

/** Encrypts the ring as a JWE, under one secret of `encryptWith`. */
export class RingCipher {
  readonly #key: Uint8Array;

  constructor(secret: KeyObject) {
    this.#key = new Uint8Array(hkdfSync('sha256', secret, '', PURPOSE, 32));
  }

  encrypt(ring: StoredRing): Promise<string> {
    return new CompactEncrypt(Buffer.from(JSON.stringify({ version: VERSION, ring })))
      .setProtectedHeader(HEADER)
      .encrypt(this.#key);
  }

  /** Decrypts the ring. Returns `undefined` if it was encrypted with a different secret. */
  async decrypt(jwe: string): Promise<StoredRing | undefined> {
    let plaintext: Uint8Array;
    try {
      ({ plaintext } = await compactDecrypt(jwe, this.#key, {
        keyManagementAlgorithms: [HEADER.alg],
        contentEncryptionAlgorithms: [HEADER.enc],
      }));
    } catch (error) {
      if (error instanceof errors.JWEDecryptionFailed) return undefined;
      throw new Error('the stored key ring is damaged. It was left as it is.');
    }
    const stored = JSON.parse(Buffer.from(plaintext).toString()) as {
      version: number;
      ring: StoredRing;
    };
    if (stored.version === VERSION) return stored.ring;
    throw new Error(
      'the stored key ring was written by a later release of nestjs-jwt-keys. It was left as it is. Upgrade the package.',
    );
  }
}
