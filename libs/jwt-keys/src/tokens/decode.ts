import { isUtf8 } from 'node:buffer';
import { LRUCache } from 'lru-cache';
import { TokenRefused } from '../errors/refusals.js';
import { flatCopy } from '../flat-string.js';
import { isRecord } from '../type-guards.js';
import type { Claims } from '../users/user.js';
import type { TokenHeader } from './authority.js';
import { freezeDeeply } from './verified-token.js';

export const MAX_TOKEN_LENGTH = 16 * 1024;
/** This is enough for the headers of about 1,000 keys. */
const CACHED_HEADER_CHARACTERS = 128 * 1024;

/** Holds a decoded token whose signature was not checked. Anyone could have written its content. */
export interface UnverifiedToken {
  /** Holds the token's header, with its `alg` and any `kid`. */
  readonly header: TokenHeader & Readonly<Record<string, unknown>>;
  /** Holds the token's payload, which has not been checked. */
  readonly claims: Claims;
}

const COMPACT = /^[\w-]+\.[\w-]+\.[\w-]*$/;

/** Decodes a token without verifying it. Throws `TokenRefused` if it is not a well-formed JWT. */
export function decodeToken(token: unknown, readHeader = decodeHeader): UnverifiedToken {
  if (typeof token !== 'string') throw malformed('the token is not a string');
  if (token.length > MAX_TOKEN_LENGTH) {
    throw new TokenRefused('token_too_large', `the token is over ${MAX_TOKEN_LENGTH} bytes`);
  }
  if (!COMPACT.test(token)) throw malformed('the token is not three base64url parts');
  const firstDot = token.indexOf('.');
  const header = readHeader(token.slice(0, firstDot));
  const claims = decodePart(token.slice(firstDot + 1, token.indexOf('.', firstDot + 1)), 'payload');
  expectType(claims, 'number', ['exp', 'nbf', 'iat']);
  expectType(claims, 'string', ['iss', 'jti']);
  return { header, claims };
}

/**
 * Creates a header decoder that remembers its results, because all tokens of one key have the same
 * header. It saves about 4% of a request with a new HS256 token.
 */
export function headerDecoder(): typeof decodeHeader {
  const headers = new LRUCache<string, UnverifiedToken['header']>({
    maxSize: CACHED_HEADER_CHARACTERS,
    sizeCalculation: (_, part): number => part.length,
  });
  return (part) => {
    let header = headers.get(part);
    if (header === undefined) headers.set(flatCopy(part), (header = decodeHeader(part)));
    return header;
  };
}

function decodeHeader(part: string): UnverifiedToken['header'] {
  const header = decodePart(part, 'header');
  if (typeof header.alg !== 'string') throw malformed('the header names no algorithm');
  // `crit` could switch on RFC 7797. The signed payload would then differ from the decoded one.
  if (header.crit !== undefined) throw malformed('the header has extensions in "crit"');
  expectType(header, 'string', ['kid', 'typ']);
  freezeDeeply(header);
  return header as UnverifiedToken['header'];
}

function decodePart(part: string, name: string): Record<string, unknown> {
  const bytes = Buffer.from(part, 'base64url');
  const json = bytes.toString();
  // Invalid UTF-8 is decoded as U+FFFD, but a valid token may contain that character too.
  if (json.includes('\uFFFD') && !isUtf8(bytes)) throw malformed(`the ${name} is not UTF-8`);
  let value: unknown;
  try {
    value = JSON.parse(json);
  } catch {
    throw malformed(`the ${name} is not JSON`);
  }
  if (!isRecord(value)) throw malformed(`the ${name} is not a JSON object`);
  return value;
}

function expectType(part: Record<string, unknown>, type: string, names: string[]): void {
  for (const name of names) {
    const value = part[name];
    if (value === undefined) continue;
    // `JSON.parse` turns 1e999 into Infinity.
    if (typeof value !== type || (type === 'number' && !Number.isFinite(value))) {
      throw malformed(`"${name}" is not a ${type}`);
    }
  }
}

export function malformed(reason: string): TokenRefused {
  return new TokenRefused('token_malformed', reason);
}
