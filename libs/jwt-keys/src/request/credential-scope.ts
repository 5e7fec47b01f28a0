import { commonScope, readScope, tokenScope } from '../tokens/scopes.js';
import { isRecord } from '../type-guards.js';
import type { AuthRequest } from './auth-request.js';
import { RequestState } from './request-state.js';

/**
 * Returns the scopes to which a request's credentials are limited, or `undefined` if they have no
 * limit. These are the scopes that are common to the JWT and to an `auth` that another
 * authenticator made, such as an API token.
 */
export function credentialScope(request: Pick<AuthRequest, 'auth'>): readonly string[] | undefined {
  const { auth } = request;
  const token = RequestState.find(request)?.token;
  // An `auth` may be an instance of a class, whose getters are not its own properties.
  const ofAuth =
    isRecord(auth) && auth !== token?.claims
      ? readScope({ scope: auth.scope, scp: auth.scp, _claim_names: auth._claim_names })
      : undefined;
  return commonScope(token && tokenScope(token), ofAuth);
}
