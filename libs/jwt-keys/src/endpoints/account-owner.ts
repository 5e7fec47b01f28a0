import { isScopedApiToken } from '../api-tokens/public-view.js';
import { PermissionDenied } from '../errors/refusals.js';
import { RequestState } from '../request/request-state.js';
import type { AuthUser } from '../users/user.js';

/**
 * Returns the user whose logins the request may list and end. Handlers do not use `@CurrentUser()`,
 * because global pipes would run on it.
 */
export function accountOwnerOf(request: object): AuthUser {
  const state = RequestState.find(request);
  // The application cannot put `HasScope` on these routes, and a read-only key must not end logins.
  if (isScopedApiToken(state?.auth)) {
    const reason = "an API key with a scope cannot list or end its user's logins";
    throw new PermissionDenied(undefined, { reason });
  }
  // A test that overrides the guard leaves its user on the request.
  return (state?.user ?? (request as { user?: unknown }).user) as AuthUser;
}
