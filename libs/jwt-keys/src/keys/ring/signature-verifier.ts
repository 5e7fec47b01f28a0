import {
  constants,
  createHmac,
  createVerify,
  type KeyObject,
  timingSafeEqual,
  verify,
  type VerifyKeyObjectInput,
} from 'node:crypto';
import type { Awaitable } from '../../async/awaitable.js';
import { type Algorithm, algorithmsOf, hashBytes } from '../parsing/algorithms.js';

/**
 * The signature checks of one token run on the main thread if together they take at most this many
 * microseconds. Slower checks go to the thread pool, so that forged tokens cannot hold up other
 * requests.
 */
export const MAX_MAIN_THREAD_COST = 100;

/** The microseconds that one check takes, measured with Node 20 on an AMD EPYC. */
const COSTS: Partial<Record<Algorithm, number>> = { ES256: 55, EdDSA: 75, ES384: 530, ES512: 1200 };
const RSA_2048_COST = 20;

/** Checks the signatures of one key and one algorithm, with `node:crypto`. */
export class SignatureVerifier {
  /** About how many microseconds one check takes. It is 0 for HMAC, which never leaves the thread. */
  readonly cost: number;
  readonly #hash: string;
  readonly #options: VerifyKeyObjectInput;

  /** `key` is a public key or a secret. */
  constructor(
    private readonly alg: Algorithm,
    key: KeyObject,
  ) {
    // Node chooses the scheme by the key's type, so another type would verify another algorithm.
    if (!algorithmsOf(key).includes(alg)) throw new TypeError(`cannot be used with ${alg}.`);
    this.cost = key.type === 'secret' ? 0 : (COSTS[alg] ?? rsaCost(key));
    this.#hash = hashName(alg);
    this.#options = signatureOptions(alg, key);
  }

  /** Whether `signature` is this key's signature of `data`. */
  verify(data: string, signature: Buffer, inThreadPool: boolean): Awaitable<boolean> {
    if (this.cost === 0) return this.verifyHmac(data, signature);
    const options = this.#options;
    const hash = this.alg === 'EdDSA' ? null : this.#hash;
    // OpenSSL reports some signatures that it cannot parse as errors. They are invalid like any other.
    if (inThreadPool) {
      return new Promise<boolean>((resolve) => {
        verify(hash, Buffer.from(data), options, signature, (error, isValid) =>
          resolve(!error && isValid),
        );
      }).catch(() => false);
    }
    try {
      // `createVerify` copies less than `verify`, but EdDSA cannot use it.
      return hash === null
        ? verify(null, Buffer.from(data), options, signature)
        : createVerify(hash).update(data).verify(options, signature);
    } catch {
      return false;
    }
  }

  private verifyHmac(data: string, signature: Buffer): boolean {
    // A string result goes into Node's pool of buffers. A `Buffer` result would get its own memory.
    const digest = createHmac(this.#hash, this.#options.key).update(data).digest('binary');
    const expected = Buffer.from(digest, 'binary');
    const isValid = signature.length === expected.length && timingSafeEqual(signature, expected);
    // Other code can read the pool, and these bytes would make a forged token valid.
    expected.fill(0);
    return isValid;
  }
}

export function hashName(alg: Algorithm): string {
  return `sha${alg.slice(2)}`;
}

/** Returns the padding and the encoding that RFC 7518, sections 3.3 to 3.5, give the algorithm. */
export function signatureOptions(alg: Algorithm, key: KeyObject): VerifyKeyObjectInput {
  if (alg.startsWith('ES')) return { key, dsaEncoding: 'ieee-p1363' };
  if (alg.startsWith('RS')) return { key, padding: constants.RSA_PKCS1_PADDING };
  if (!alg.startsWith('PS')) return { key };
  // Without `saltLength`, Node would accept a salt of any length.
  return { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: hashBytes(alg) };
}

/** The time grows with the square of the modulus's length, and with the exponent's length. */
function rsaCost({ asymmetricKeyDetails: details }: KeyObject): number {
  const { modulusLength = Infinity, publicExponent = 65_537n } = details ?? {};
  const exponentBits = Math.max(17, publicExponent.toString(2).length);
  return RSA_2048_COST * (modulusLength / 2048) ** 2 * (exponentBits / 17);
}
