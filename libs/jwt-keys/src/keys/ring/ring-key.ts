import { createHash, createPublicKey, type KeyObject, sign, webcrypto } from 'node:crypto';
import { base64url, CompactSign, importJWK, type CryptoKey, type JWK } from 'jose';
import type { Awaitable } from '../../async/awaitable.js';
import { type Algorithm, MIN_RSA_BITS } from '../parsing/algorithms.js';
import { hashName, signatureOptions, SignatureVerifier } from './signature-verifier.js';

/** One key, bound to one algorithm. Logging this object does not reveal the key. */
export class RingKey {
  readonly canSign: boolean;
  readonly #keyObject: KeyObject;
  readonly #verifying: KeyObject;
  readonly #verifier: SignatureVerifier;
  readonly #fingerprint: string;
  /** jose rejects short RSA keys, so `node:crypto` signs with the ones that `allowWeak` permits. */
  readonly #isShortRsa: boolean;
  #signWith: Promise<CryptoKey> | undefined;

  /** Throws if `keyObject` does not suit `alg`. The caller must have checked its strength. */
  constructor(
    readonly kid: string | undefined,
    readonly alg: Algorithm,
    keyObject: KeyObject,
    /** The name of `alg` in the tokens that this key signs, and in its public JWK. */
    private readonly algName: string = alg,
  ) {
    this.canSign = keyObject.type !== 'public';
    this.#keyObject = keyObject;
    this.#isShortRsa = (keyObject.asymmetricKeyDetails?.modulusLength ?? Infinity) < MIN_RSA_BITS;
    this.#verifying = keyObject.type === 'private' ? createPublicKey(keyObject) : keyObject;
    this.#verifier = new SignatureVerifier(alg, this.#verifying);
    const bytes =
      keyObject.type === 'secret'
        ? keyObject.export()
        : this.#verifying.export({ type: 'spki', format: 'der' });
    this.#fingerprint = createHash('sha256').update(bytes).digest('base64url');
  }

  /** About how many microseconds `verify` takes. */
  get verifyCost(): number {
    return this.#verifier.cost;
  }

  /** Checks whether `other` accepts exactly the same signatures as this key. */
  verifiesAs(other: RingKey): boolean {
    return this.alg === other.alg && this.#fingerprint === other.#fingerprint;
  }

  /** Returns the public key as a JWK, or `undefined` for a shared secret. */
  publicJwk(): JWK | undefined {
    if (this.#verifying.type === 'secret') return undefined;
    const jwk = this.#verifying.export({ format: 'jwk' }) as JWK;
    return {
      ...jwk,
      ...(this.kid !== undefined && { kid: this.kid }),
      alg: this.algName,
      use: 'sig',
    };
  }

  async sign(claims: object, typ = 'JWT'): Promise<string> {
    const header = { alg: this.algName, typ, kid: this.kid };
    if (this.#isShortRsa) return this.signWithShortRsa([header, claims]);
    const key = await (this.#signWith ??= this.toSigningKey(this.#keyObject));
    return new CompactSign(Buffer.from(JSON.stringify(claims)))
      .setProtectedHeader(header)
      .sign(key);
  }

  /**
   * Whether this key signed the token. It checks neither the token's form nor its header, so use
   * `keyThatSigned` for a token from a request.
   */
  verify(token: string, inThreadPool = false): Awaitable<boolean> {
    const lastDot = token.lastIndexOf('.');
    const signature = Buffer.from(token.slice(lastDot + 1), 'base64url');
    return this.#verifier.verify(token.slice(0, lastDot), signature, inThreadPool);
  }

  private signWithShortRsa(parts: object[]): string {
    const signed = parts.map((part) => base64url.encode(JSON.stringify(part))).join('.');
    const options = signatureOptions(this.alg, this.#keyObject);
    const signature = sign(hashName(this.alg), Buffer.from(signed), options);
    return `${signed}.${base64url.encode(signature)}`;
  }

  // The key is imported here once, because jose would import a secret again for every token.
  private async toSigningKey(key: KeyObject): Promise<CryptoKey> {
    if (key.type !== 'secret') {
      return (await importJWK(key.export({ format: 'jwk' }) as JWK, this.alg)) as CryptoKey;
    }
    const hmac = { name: 'HMAC', hash: `SHA-${this.alg.slice(2)}` };
    return webcrypto.subtle.importKey('raw', key.export(), hmac, false, ['sign']);
  }
}
