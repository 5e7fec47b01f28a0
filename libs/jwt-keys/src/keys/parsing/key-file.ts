import { readFileSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The size limit of a key file and of a ring file. */
const MAX_FILE_BYTES = 1024 * 1024;

export const PROBABLY_UNSET =
  'If it comes from an environment variable, that variable is probably unset.';

/** Refers to a key that is kept in a file. Create one with {@link keyFile}. */
export class KeyFile {
  // This is private so that it is never logged: it is easy to pass a key instead of its path.
  readonly #path: unknown;

  constructor(path: unknown) {
    this.#path = path;
  }

  /** @internal */
  read(): Buffer {
    const path = absolutePath(this.#path);
    try {
      checkFile(statSync(path));
      return readFileSync(path);
    } catch (error) {
      throw readError(path, error);
    }
  }
}

/**
 * Names the file that holds a `secret`, `privateKey` or `publicKey`. It is read once, at start-up.
 * A relative path starts at the working directory.
 *
 * @example
 * ```ts
 * import { JwtKeysModule, keyFile } from 'nestjs-jwt-keys';
 *
 * JwtKeysModule.forRoot({
 *   keys: [{ kid: '2026-12', privateKey: keyFile('/run/secrets/jwt.pem') }],
 * });
 * ```
 */
export function keyFile(path: string | URL | undefined): KeyFile {
  return new KeyFile(path);
}

export function absolutePath(path: unknown): string {
  if (path instanceof URL) return fileURLToPath(path);
  if (typeof path !== 'string' || path === '') {
    throw new TypeError(`was given no path. ${PROBABLY_UNSET}`);
  }
  if (path.length > 1024 || /[\r\n]|-----BEGIN|"kty"|^LS0tLS1|^MI[GI][\w+/]{60}/.test(path)) {
    throw new TypeError('was given a key instead of the path of a file.');
  }
  return resolve(path);
}

export function checkFile(stats: { size: number; isDirectory(): boolean }): void {
  if (stats.isDirectory()) {
    throw new TypeError('it is a folder (Docker makes one when the file to mount is missing)');
  }
  if (stats.size > MAX_FILE_BYTES) throw new RangeError('it is larger than 1 MiB');
}

export function readError(path: string, error: unknown): Error {
  const { code = '', message } = error as NodeJS.ErrnoException;
  const causes: Record<string, string> = {
    ENOENT: 'there is no such file',
    EACCES: 'this process has no permission to read it',
  };
  return new Error(`cannot read ${path}: ${causes[code] ?? message}.`);
}

/**
 * Decodes a file that an editor or a shell saved as UTF-8, UTF-16 or UTF-32. Returns `undefined`
 * for binary data.
 */
export function decodeText(bytes: Uint8Array): string | undefined {
  const text = decodeUtf32(Buffer.from(bytes)) ?? decodeUtf16(bytes) ?? decode('utf-8', bytes);
  return text === undefined || hasControlCharacters(text)
    ? undefined
    : text.replace(/^\ufeff+/, '');
}

export function hasControlCharacters(text: string): boolean {
  // oxlint-disable-next-line no-control-regex -- these are what tells bytes from text
  return /[\x00-\x08\x0e-\x1f\x7f]/.test(text);
}

function decodeUtf16(bytes: Uint8Array): string | undefined {
  for (const encoding of ['utf-16le', 'utf-16be']) {
    const text = decode(encoding, bytes);
    if (text !== undefined && isMostlyAscii(text)) return text;
  }
  return undefined;
}

function decodeUtf32(bytes: Buffer): string | undefined {
  if (bytes.length % 4 !== 0) return undefined;
  for (const read of ['readUInt32LE', 'readUInt32BE'] as const) {
    const points = Array.from({ length: bytes.length / 4 }, (_, index) => bytes[read](index * 4));
    if (points.some((point) => point > 0x10ffff)) continue;
    const text = points.map((point) => String.fromCodePoint(point)).join('');
    if (isMostlyAscii(text)) return text;
  }
  return undefined;
}

/**
 * Helps to tell a text file from random bytes. Almost any bytes are valid UTF-16, even after a
 * byte-order mark, but random bytes do not decode to mostly ASCII.
 */
export function isMostlyAscii(text: string, share = 0.5): boolean {
  return text.replace(/[^\t\n\r -~]/g, '').length > text.length * share;
}

function decode(encoding: string, bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return undefined;
  }
}
