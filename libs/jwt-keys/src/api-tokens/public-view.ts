import { isRecord } from '../type-guards.js';
import type { StoredToken } from './api-token-records.js';
import type { ApiToken } from './api-token.js';

// The list is marked and not the token, so that an authenticator may copy the token into its `auth`.
const tokenScopes = new WeakSet<object>();

/** Returns the details of a token that the application may see. */
export function publicView(token: StoredToken): Required<ApiToken> {
  const { id, userId, name, created, expires, lastUsed } = token;
  const scope = token.scope === undefined ? null : [...token.scope];
  if (scope !== null) tokenScopes.add(scope);
  return {
    id,
    userId,
    name,
    created: new Date(created),
    expires: expires === undefined ? null : new Date(expires),
    scope,
    lastUsed: lastUsed === undefined ? null : new Date(lastUsed),
  };
}

/** Whether a request's `auth` is an API token that has a scope. */
export function isScopedApiToken(auth: unknown): boolean {
  return isRecord(auth) && Array.isArray(auth.scope) && tokenScopes.has(auth.scope);
}
