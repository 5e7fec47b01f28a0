import {
  createPrivateKey,
  createPublicKey,
  createSecretKey,
  type JsonWebKey,
  KeyObject,
  X509Certificate,
} from 'node:crypto';
import { types } from 'node:util';
import { isRecord } from '../../type-guards.js';
import {
  decodeText,
  hasControlCharacters,
  isMostlyAscii,
  KeyFile,
  PROBABLY_UNSET,
} from './key-file.js';
import { hasPem, type PemBlock, pemBlocks, unescape } from './pem.js';

// This file never passes on an error message from Node or `JSON.parse`, because it may quote the
// key.

/** A parsed key. If it came from a JWK, `jwk` may also give its id and its intended use. */
export interface ParsedKey {
  readonly key: KeyObject;
  readonly jwk?: Readonly<Record<string, unknown>>;
}

export type Passphrase = string | Buffer | undefined;

const UNSUPPORTED_FORMATS: readonly (readonly [RegExp, string])[] = [
  [
    /BEGIN\s*OPENSSH\s*PRIVATE/,
    "is in OpenSSH's own format. Convert a copy with `ssh-keygen -p -m PKCS8 -f COPY` " +
      '(some versions of OpenSSH cannot convert Ed25519), or make a key with `openssl genpkey -algorithm ed25519`.',
  ],
  [
    /(ssh-(rsa|dss|ed25519)|ecdsa-sha2-nistp\d+)\s+AAAA|BEGIN\s*SSH2\s*PUBLIC/,
    'is an SSH public key. Convert it with `ssh-keygen -e -m PKCS8 -f FILE` (some versions of OpenSSH cannot convert Ed25519).',
  ],
  [
    /PuTTY-User-Key-File/,
    'is a PuTTY key. Convert it with `puttygen FILE -O private-openssh`, and then convert the result to PEM.',
  ],
  [/BEGIN\s*PGP/, 'is a PGP key, which cannot sign tokens.'],
];

/** The JWK members that each key type needs (RFC 7518, section 6, and RFC 8037). */
const JWK_MEMBERS = new Map([
  ['RSA', '"n" and "e", and for a private key "d", "p", "q", "dp", "dq" and "qi"'],
  ['EC', '"crv", "x" and "y", and for a private key "d"'],
  ['OKP', '"crv" and "x", and for a private key "d"'],
  ['oct', '"k"'],
]);

/**
 * Parses the value of `privateKey` or `publicKey`. For a bad value, it throws an error that gives
 * the cause.
 */
export function readAsymmetric(
  value: unknown,
  wanted: 'private' | 'public',
  passphrase?: Passphrase,
): ParsedKey {
  const parsed = parse(value instanceof KeyFile ? value.read() : value, wanted, passphrase);
  const { type } = parsed.key;
  if (type === wanted) return parsed;
  const advice = {
    secret: 'holds a shared secret. Give it as `secret`.',
    public:
      'holds a public key, which cannot sign. Give it as `publicKey`, or give the private key here.',
    private:
      'holds a private key. Give it as `privateKey`, or give its public key here. This command prints the public key: ' +
      '`openssl pkey -in FILE -pubout`.',
  };
  throw new TypeError(advice[type]);
}

/**
 * Parses the value of `secret`. A string is used as its UTF-8 bytes, and is not trimmed or decoded.
 */
export function readSecret(given: unknown): ParsedKey {
  const value = given instanceof KeyFile ? secretOfFile(given.read()) : given;
  const isRaw = typeof value === 'string' || types.isUint8Array(value);
  const parsed = isRaw
    ? { key: createSecretKey(Buffer.from(value)) }
    : parse(value, 'private', undefined);
  if (parsed.key.symmetricKeySize === 0) throw new TypeError(`is empty. ${PROBABLY_UNSET}`);
  if (parsed.key.type !== 'secret' || looksLikeKey(parsed.key.export())) {
    throw new TypeError(
      'holds a key (PEM, DER, SSH or JWK), not a shared secret. If a public key were used as a ' +
        'secret, anyone could sign tokens. Give it as `privateKey` or `publicKey`. If it is a JWK ' +
        'of the type "oct", pass it as an object.',
    );
  }
  return parsed;
}

function secretOfFile(bytes: Buffer): string | Buffer {
  const text = decodeText(bytes);
  if (text !== undefined) {
    const secret = text.replace(/(\r\n|\n|\r)$/, '');
    if (secret === secret.trim()) return secret;
    throw new TypeError(
      'begins or ends with spaces or empty lines, which may or may not be part of it. Remove ' +
        'them from the file, or keep every byte with `secret: readFileSync(path)`.',
    );
  }
  const legacy = bytes.toString('latin1');
  if (legacy.endsWith('\n') && !hasControlCharacters(legacy) && isMostlyAscii(legacy, 0.8)) {
    throw new TypeError(
      'is saved in a legacy encoding, so it is unclear which bytes are the secret. Save the file as UTF-8.',
    );
  }
  return bytes;
}

function looksLikeKey(bytes: Buffer, depth = 0): boolean {
  if (parseDer(bytes, undefined) !== undefined) return true;
  const text = decodeText(bytes) ?? bytes.toString('latin1');
  if (hasPem(text) || /["']kty\\*["']\s*:/.test(text)) return true;
  if (UNSUPPORTED_FORMATS.some(([pattern]) => pattern.test(text))) return true;
  const decoded = depth === 0 ? fromBase64(text) : undefined;
  return decoded !== undefined && looksLikeKey(decoded, 1);
}

function parse(value: unknown, wanted: string, passphrase: Passphrase): ParsedKey {
  if (types.isKeyObject(value)) return { key: copyOf(value) };
  if (types.isCryptoKey(value)) return { key: copyOf(KeyObject.from(value)) };
  if (value instanceof X509Certificate) return { key: value.publicKey };
  if (typeof value === 'string') return parseString(value, wanted, passphrase);
  if (types.isUint8Array(value)) return parseBytes(Buffer.from(value), wanted, passphrase);
  if (types.isPromise(value)) {
    throw new TypeError('is a promise. Await it in the `useFactory` of `forRootAsync`.');
  }
  if (isRecord(value)) return parseJwk(value);
  throw new TypeError('must be a string, bytes, a JWK, a KeyObject or `keyFile(path)`.');
}

/**
 * Copies a key, because in Node 20 using a key from `generateKeyPairSync` can deadlock with the
 * garbage collector.
 */
function copyOf(key: KeyObject): KeyObject {
  if (key.type === 'secret') return key;
  if (key.type === 'public') return createPublicKey(key.export({ type: 'spki', format: 'pem' }));
  return createPrivateKey(key.export({ type: 'pkcs8', format: 'pem' }));
}

function parseBytes(bytes: Buffer, wanted: string, passphrase: Passphrase): ParsedKey {
  const key = parseDer(bytes, passphrase);
  if (key !== undefined) return { key };
  // The lines before the key may have any encoding. The key itself is ASCII.
  const text = decodeText(bytes) ?? bytes.toString('latin1');
  if (hasPem(text) || !hasControlCharacters(text)) return parseString(text, wanted, passphrase);
  throw new TypeError(
    'cannot be read as PEM, DER or a JWK. If it is encrypted, check `passphrase`. ' +
      'Unpack a PKCS#12 file (.p12, .pfx) with `openssl pkcs12 -in FILE -nodes`.',
  );
}

function parseString(text: string, wanted: string, passphrase: Passphrase): ParsedKey {
  const unquoted = unquote(text);
  if (unquoted === '' || unquoted === 'undefined') {
    throw new TypeError(`is empty. ${PROBABLY_UNSET}`);
  }
  const unsupported = UNSUPPORTED_FORMATS.find(([pattern]) => pattern.test(unquoted));
  if (unsupported !== undefined) throw new TypeError(unsupported[1]);
  if (hasPem(unquoted)) return { key: parsePem(pemBlocks(unquoted), wanted, passphrase) };
  if (unquoted.startsWith('{') || unquoted.includes('"kty"')) return parseJwk(parseJson(unquoted));
  if (
    /^(\.{0,2}[\\/]|[a-z]:\\).{1,200}$|^.{1,200}\.(pem|key|pub|crt|cer|der|jwk|json)$/i.test(
      unquoted,
    )
  ) {
    throw new TypeError('looks like a path. To read a file, write `keyFile(path)`.');
  }
  const decoded = fromBase64(unquoted);
  if (decoded !== undefined && (decoded[0] === 0x30 || decodeText(decoded) !== undefined)) {
    return parseBytes(decoded, wanted, passphrase);
  }
  throw new TypeError(
    'is not a key: it has no PEM "BEGIN" line and is not a JWK. A shared secret goes in `secret`.',
  );
}

function parsePem(blocks: PemBlock[], wanted: string, passphrase: Passphrase): KeyObject {
  const labelled = (label: RegExp): PemBlock[] =>
    blocks.filter((candidate) => label.test(candidate.label));
  const privateKeys = labelled(/PRIVATE KEY$/);
  // In a certificate chain, the first certificate holds the key that is wanted.
  const publicKeys = [labelled(/PUBLIC KEY$/), labelled(/CERTIFICATE$/).slice(0, 1)];
  const choices =
    wanted === 'private' ? [privateKeys, ...publicKeys] : [...publicKeys, privateKeys];
  const [block, ...others] = choices.find((found) => found.length > 0) ?? [];
  if (block === undefined) {
    const labels = blocks.map((candidate) => candidate.label).join(', ');
    throw new TypeError(`has no key in its PEM${labels && `, only ${labels}`}.`);
  }
  if (others.some((other) => other.text !== block.text)) {
    throw new TypeError(`holds ${others.length + 1} keys. List each key as a separate entry.`);
  }
  if (block.encrypted && passphrase === undefined) {
    throw new TypeError(`is encrypted, and its entry has no \`passphrase\`. ${PROBABLY_UNSET}`);
  }
  const key = attempt(() =>
    privateKeys.includes(block)
      ? createPrivateKey({ key: block.text, passphrase })
      : createPublicKey(block.text),
  );
  if (key !== undefined) return key;
  throw new TypeError(
    block.encrypted
      ? 'cannot be decrypted: `passphrase` is wrong, or the key is damaged.'
      : `is damaged: its ${block.label} block does not hold a valid key. Copy the whole key again.`,
  );
}

function parseDer(key: Buffer, passphrase: Passphrase): KeyObject | undefined {
  if (key[0] !== 0x30) return undefined;
  const format = 'der';
  return (
    attempt(() => createPrivateKey({ key, format, type: 'pkcs8', passphrase })) ??
    attempt(() => createPrivateKey({ key, format, type: 'pkcs1' })) ??
    attempt(() => createPrivateKey({ key, format, type: 'sec1' })) ??
    attempt(() => createPublicKey({ key, format, type: 'spki' })) ??
    attempt(() => createPublicKey({ key, format, type: 'pkcs1' })) ??
    attempt(() => new X509Certificate(key).publicKey)
  );
}

function parseJson(withPreamble: string): Record<string, unknown> {
  const text = withPreamble.slice(withPreamble.indexOf('{'), withPreamble.lastIndexOf('}') + 1);
  const unescaped = unescape(text).replace(/\\+"/g, '"');
  const value = attempt<unknown>(() => JSON.parse(text)) ?? attempt(() => JSON.parse(unescaped));
  if (isRecord(value)) return value;
  throw new TypeError(
    'looks like a JWK but is not valid JSON. Check that it is complete, that a shell has not ' +
      'removed its quotes, and that it has no comment or extra comma.',
  );
}

/** Parses a JWK, or a JWK set that has exactly one key. */
export function parseJwk(jwk: Record<string, unknown>): ParsedKey {
  if (Array.isArray(jwk.keys)) {
    const [only] = jwk.keys as unknown[];
    if (jwk.keys.length === 1 && isRecord(only) && !('keys' in only)) return parseJwk(only);
    throw new TypeError(
      `is a set of ${jwk.keys.length} keys. List each key as a separate entry, or use \`keyRingFile(path)\`.`,
    );
  }
  if (typeof jwk.kty !== 'string') throw new TypeError('is not a JWK: it has no "kty".');
  const members = JWK_MEMBERS.get(jwk.kty);
  if (members === undefined) {
    throw new TypeError('is a JWK whose "kty" is not exactly RSA, EC, OKP or oct.');
  }
  if (jwk.use !== undefined && jwk.use !== 'sig') {
    throw new TypeError('is a JWK whose "use" is not "sig", so it is not meant for signatures.');
  }
  const input = { key: jwk as JsonWebKey, format: 'jwk' } as const;
  const key = attempt(() => {
    if (jwk.kty !== 'oct') return 'd' in jwk ? createPrivateKey(input) : createPublicKey(input);
    const isBase64 = typeof jwk.k === 'string' && /^[\w+/-]+=*$/.test(jwk.k);
    return isBase64 ? createSecretKey(jwk.k as string, 'base64url') : undefined;
  });
  if (key === undefined) {
    throw new TypeError(`is a JWK with a missing or damaged member. Check ${members}.`);
  }
  return { key, jwk };
}

function unquote(text: string): string {
  let unquoted = text.trim();
  while (/^["'`]/.test(unquoted) && unquoted.length > 1 && unquoted.at(-1) === unquoted[0]) {
    unquoted = unquoted.slice(1, -1).trim();
  }
  return unquoted;
}

function fromBase64(text: string): Buffer | undefined {
  const packed = unescape(unquote(text)).replace(/\s/g, '');
  return /^[\w+/-]{40,}={0,2}$/.test(packed) ? Buffer.from(packed, 'base64') : undefined;
}

function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
