import type { OutsideMount } from '../middleware/outside-mounts.js';
import type { Route } from '../pipeline/route.js';
import { ALL_METHODS } from '../third-party/platform-mounts.js';
import {
  anonymousAccessOf,
  type AuditedRoute,
  type AuditedStage,
  protectionOf,
  SAFE_METHODS,
} from './audited-route.js';

/**
 * Lists the policies of one `PipelineMiddleware`. The source `'handler'` means the options of
 * `create`.
 */
export interface AuditedMiddleware {
  /**
   * Events and errors call the middleware by this name, such as `PipelineMiddleware#1` for the
   * first one.
   */
  readonly name: string;
  /** Lists the authenticators that the middleware tries, in order. */
  readonly authentication: AuditedStage;
  /** Lists the rules that must all pass, including the rules of `alwaysRequire`. */
  readonly permissions: AuditedStage;
  /** Lists the rate limits that count each request. */
  readonly throttles: AuditedStage;
}

/**
 * Describes one path of something that is mounted outside Nest's handlers, such as static files. No
 * guard runs for it.
 */
export interface AuditedMount {
  /** The mount handles this HTTP method, which is in upper case. `ALL` means every method. */
  readonly method: string;
  /** Gives the full path, as Express or Fastify got it. */
  readonly path: string;
  /** Says whether the mount also gets every path below `path`. */
  readonly isPrefix: boolean;
  /**
   * Says what is mounted: `router`, `static files`, `plugin`, `route`, or the name of a middleware
   * function.
   */
  readonly name: string;
  /** If path versioning has added this path, this is the path that the module asked for. */
  readonly versionedCopyOf?: string;
  /**
   * Lists each `PipelineMiddleware` that checks all of the mount's requests. It is empty if none
   * does.
   */
  readonly guardedBy: readonly AuditedMiddleware[];
  /** Says what `guardedBy` does with a request without credentials. */
  readonly anonymous: AuditedRoute['anonymous'];
}

export function auditedMount(mount: OutsideMount): AuditedMount {
  const { method, path, isPrefix, name, copyOf, gates } = mount;
  const routes = gates.flatMap(({ route }) => route ?? []);
  const safeties = method === ALL_METHODS ? [true, false] : [SAFE_METHODS.includes(method)];
  // Every middleware must allow a request, and the mount is as open as its most open method.
  const outcomes = safeties.map((isSafe) => {
    const results = routes.map((route) => anonymousAccessOf(route, isSafe));
    return (['refused', 'depends'] as const).find((one) => results.includes(one)) ?? 'admitted';
  });
  return {
    method,
    path,
    isPrefix,
    name,
    ...(copyOf !== undefined && { versionedCopyOf: copyOf }),
    guardedBy: routes.map(auditedMiddleware),
    anonymous:
      (['admitted', 'depends'] as const).find((one) => outcomes.includes(one)) ?? 'refused',
  };
}

function auditedMiddleware(route: Route): AuditedMiddleware {
  const facts = { isSafe: true, skipsObjectRule: false };
  const { authentication, permissions, throttles } = protectionOf(route, facts);
  return { name: route.name, authentication, permissions, throttles };
}
