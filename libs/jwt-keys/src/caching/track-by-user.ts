import type { ExecutionContext } from '@nestjs/common';
import { digest } from '../digest.js';
import { stateOf, userHolderOf } from '../request/contexts.js';
import { credentialScope } from '../request/credential-scope.js';
import { hasStage, Stage } from '../request/stages.js';
import { fieldCallOf } from '../third-party/graphql-resolver-arguments.js';
import { type AuthUser, idOrNull } from '../users/user.js';
import { awaitsObjectCheck } from './caches.js';

/** These claims differ between two tokens that grant the same access. */
const PER_TOKEN_CLAIMS = new Set(['iat', 'nbf', 'exp', 'jti']);

/**
 * Returns a cache key for `CacheInterceptor` that separates users, token claims and API versions.
 * It returns `undefined`, which skips the cache, for a request that writes, that still has an
 * object rule to check, or that none of the library's guards has seen.
 *
 * @example
 * ```ts
 * import { CacheInterceptor } from '@nestjs/cache-manager';
 * import { Injectable } from '@nestjs/common';
 * import { trackByUser } from 'nestjs-jwt-keys';
 *
 * @Injectable()
 * export class UserCacheInterceptor extends CacheInterceptor {
 *   override trackBy = trackByUser;
 * }
 * ```
 */
export function trackByUser(context: ExecutionContext): string | undefined {
  const state = stateOf(context);
  if (!state || !hasStage(state.passed, Stage.authentication) || state.method !== 'GET') {
    return undefined;
  }
  const resource = resourceOf(context);
  // Another guard, such as Passport's, may have authenticated a request to a public route.
  const user = (state.user ?? userHolderOf(context)?.user ?? null) as AuthUser | null;
  const userId = idOrNull(user);
  const hasNoId = user !== null && userId === null;
  if (resource === undefined || hasNoId || awaitsObjectCheck(state)) return undefined;
  const claims = Object.entries(state.token?.claims ?? {}).filter(
    ([name]) => !PER_TOKEN_CLAIMS.has(name),
  );
  const parts = [
    userId,
    claims,
    credentialScope(state),
    state.version,
    state.headers.host,
    resource,
  ];
  const json = JSON.stringify(parts, (_, value: unknown) =>
    typeof value === 'bigint' ? `${value}n` : value,
  );
  return `jwt-keys:${state.route.name}:${digest(json)}`;
}

/** Identifies what the request reads. Returns `undefined` if the response must not be cached. */
function resourceOf(context: ExecutionContext): unknown {
  const type = context.getType<string>();
  if (type === 'http') {
    const request = context.getArgByIndex<{ originalUrl?: string; url: string }>(0);
    return request.originalUrl ?? request.url;
  }
  if (type !== 'graphql') return undefined;
  const { args, info, key } = fieldCallOf(context.getArgs());
  const { operation, loc } = info.operation as { operation: string; loc?: { source: object } };
  // The result of a nested field or of a federated entity depends on a parent object.
  if (operation !== 'query' || key !== info.path || info.path.prev !== undefined) return undefined;
  const { variableValues } = info as { variableValues?: unknown };
  // A resolver may load only the fields that the query selects.
  return [info.fieldName, (info.path as { key?: unknown }).key, args, loc?.source, variableValues];
}
