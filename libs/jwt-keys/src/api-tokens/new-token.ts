import { digest } from '../digest.js';
import { PermissionDenied } from '../errors/refusals.js';
import { messageOf, quote } from '../reporting/log-text.js';
import { credentialScope } from '../request/credential-scope.js';
import { RequestState } from '../request/request-state.js';
import { parseDuration } from '../time/duration.js';
import { tokenOfKind } from '../tokens/kind-classifier.js';
import { commonScope, userScope } from '../tokens/scopes.js';
import { isRecord } from '../type-guards.js';
import type { StoredToken } from './api-token-records.js';
import type { ApiTokenOptions } from './api-token.js';

/** A token that is about to be stored. */
export interface NewToken extends Pick<StoredToken, 'userId' | 'name' | 'hash' | 'scope'> {
  readonly lifetimeMs: number | undefined;
  /** This is `true` if the token was generated here. Nobody has such a token if the call fails. */
  readonly isGenerated: boolean;
}

export const TOKEN_OPTIONS = ['name', 'expiresIn', 'scope', 'request'];

const MAX_NAME_LENGTH = 255;
const MAX_SCOPES = 100;
// These are the characters of an OAuth scope (RFC 6749, section 3.3).
const SCOPE_NAME = /^[\x21\x23-\x5b\x5d-\x7e]{1,255}$/;
// A token must be long, because a fast hash only protects a token that cannot be guessed.
const TOKEN = /^[\x21-\x7e]{20,1024}$/;

export function isTokenString(token: unknown): boolean {
  return typeof token === 'string' && TOKEN.test(token);
}

export function hashOfToken(token: string): string {
  if (isTokenString(token)) return digest(token);
  throw new TypeError('An API token must be 20 to 1,024 ASCII characters without spaces.');
}

/** Converts a SHA-256 hash from another system to the form that is stored. */
export function normalizeHash(hash: unknown): string {
  if (hash instanceof Uint8Array && hash.length === 32) {
    return Buffer.from(hash).toString('base64url');
  }
  if (typeof hash === 'string') {
    if (/^[\da-f]{64}$/i.test(hash)) return Buffer.from(hash, 'hex').toString('base64url');
    if (/^[\w+/-]{43}=?$/.test(hash)) return Buffer.from(hash, 'base64').toString('base64url');
  }
  throw new TypeError(
    'importHash takes the SHA-256 hash of a token: 32 bytes, or a string in hex, base64 or base64url.',
  );
}

/** Validates the options of a new token. */
export function newToken(userId: string, hash: string, options: ApiTokenOptions = {}): NewToken {
  const { name = '', expiresIn, request } = options;
  if (typeof name !== 'string') throw new TypeError('The name of an API token must be a string.');
  const scope = checkedScope(options.scope);
  return {
    userId,
    name: name.slice(0, MAX_NAME_LENGTH).replace(/[\ud800-\udbff]$/, ''),
    hash,
    // A `request` that is `undefined` by mistake must not lift the limit.
    scope: isRecord(options) && 'request' in options ? scopeWithin(request, scope) : scope,
    lifetimeMs: expiresIn === undefined ? undefined : lifetimeMsOf(expiresIn),
    isGenerated: false,
  };
}

function lifetimeMsOf(expiresIn: unknown): number {
  try {
    return parseDuration(expiresIn) * 1000;
  } catch (error) {
    throw new RangeError(`The \`expiresIn\` of an API token: ${messageOf(error)}`, {
      cause: error,
    });
  }
}

function checkedScope(scope: unknown): readonly string[] | undefined {
  if (scope === undefined || scope === null) return undefined;
  if (Array.isArray(scope) && scope.length <= MAX_SCOPES) {
    const names = [...new Set<unknown>(scope)];
    if (names.every(isScopeName)) return names;
  }
  throw new TypeError(
    `The scope of an API token must be an array of at most ${MAX_SCOPES} names, as in ` +
      "`scope: ['read', 'write']`. A name has 1 to 255 ASCII characters, and no spaces, " +
      'double quotes or backslashes.',
  );
}

function isScopeName(name: unknown): name is string {
  return typeof name === 'string' && SCOPE_NAME.test(name);
}

/** Returns the scope of a token that `request` asks for. Throws if it would give more access. */
function scopeWithin(
  request: unknown,
  wanted: readonly string[] | undefined,
): readonly string[] | undefined {
  const found = RequestState.find(request);
  const state = found?.longLived?.latest ?? found;
  if (!state?.user) {
    throw new TypeError(
      'The `request` option needs a request that this library has authenticated. Pass `@Req()` ' +
        'from a route that requires a login.',
    );
  }
  // Both are short-lived on purpose, and an API token would outlast them.
  const kind = state.token?.authority.kindName;
  if (kind !== undefined || state.token?.claims.act !== undefined) {
    const caller = kind === undefined ? 'an impersonation' : tokenOfKind(kind);
    throw new PermissionDenied(undefined, { reason: `${caller} cannot create an API token` });
  }
  const limit = commonScope(credentialScope(state), userScope(state.user));
  if (limit === undefined) return wanted;
  const missing = wanted?.find((name) => !limit.includes(name));
  if (missing === undefined) return wanted ?? [...limit];
  throw new PermissionDenied(undefined, {
    reason: `the request lacks the scope ${quote(missing)}, so it cannot give it to an API token`,
  });
}
