import { EventEmitter } from 'node:events';
import type { ArgumentsHost } from '@nestjs/common';
import { isPromiseLike } from '../async/awaitable.js';
import type { AuthRequest } from '../request/auth-request.js';
import { stateOf } from '../request/contexts.js';
import { RequestState } from '../request/request-state.js';
import { hasStage, Stage } from '../request/stages.js';
import { hasMethod, isRecord } from '../type-guards.js';
import type { UserProviderRef } from '../users/user-provider-ref.js';
import { type AuthUser, idOrNull, isActive } from '../users/user.js';
import { PartialRequest } from './partial-request.js';

const NOT_AUTHENTICATED =
  'PermissionService was given a request that this library has not authenticated. Call it after ' +
  'the guard has run, or pass the user.';

/**
 * Returns the request that rules see for a caller, or `undefined` if the caller is allowed nothing:
 * an inactive user, or a request whose credentials were rejected.
 */
export function requestOf(caller: unknown, users: UserProviderRef): AuthRequest | undefined {
  const request = describe(caller, users);
  return request?.user && !isActive(request.user) ? undefined : request;
}

function describe(caller: unknown, users: UserProviderRef): AuthRequest | undefined {
  if (caller === null) return PartialRequest.ofUser(null);
  if (caller instanceof PartialRequest) return caller;
  if (!isRecord(caller) || isPromiseLike(caller)) throw notACaller();
  if (hasMethod(caller, 'switchToHttp')) return ofCall(stateOf(caller as object as ArgumentsHost));
  const state = RequestState.find(caller);
  if (state !== undefined) {
    const isShared = state !== (caller as object) && state.transport !== 'http';
    return isShared ? ofConnection(state, caller) : ofCall(state);
  }
  // Fastify's request and a socket have an `id`, so they could pass for a user.
  if (looksLikeRequest(caller)) throw new TypeError(NOT_AUTHENTICATED);
  const user = users.register(caller);
  if (idOrNull(user) === null) throw notACaller();
  return PartialRequest.ofUser(user);
}

function ofCall(state: RequestState | undefined): AuthRequest | undefined {
  // A stream's handler may ask long after the request, when the user has changed.
  if (state !== undefined && isAuthenticated(state)) return state.longLived?.latest ?? state;
  if (state?.failure !== undefined) return undefined;
  throw new TypeError(NOT_AUTHENTICATED);
}

function ofConnection(state: RequestState, holder: { user?: unknown }): AuthRequest | undefined {
  if (isAuthenticated(state)) return PartialRequest.ofConnection(state.longLived?.latest ?? state);
  if (state.failure !== undefined) return undefined;
  // Another call on this connection is being authenticated at this moment.
  return PartialRequest.ofConnection(state, (holder.user ?? null) as AuthUser | null);
}

/** A rule or a throttle may ask too, and `passed` is only set once all stages have run. */
function isAuthenticated({ passed, stage }: RequestState): boolean {
  return hasStage(passed, Stage.authentication) || stage === 'permissions' || stage === 'throttles';
}

function looksLikeRequest(caller: Record<string, unknown>): boolean {
  if (isRecord(caller.headers) && typeof caller.method === 'string') return true;
  return caller instanceof EventEmitter;
}

function notACaller(): TypeError {
  return new TypeError(
    'The caller must be a request, an ExecutionContext, a user with an id, or `null` for an ' +
      "anonymous caller. In a resolver, pass the context's `req`. Await a promise first.",
  );
}
