import type { Awaitable } from '../async/awaitable.js';
import type { Permission } from '../permissions/permission.js';
import { nameOf } from '../policies/policy.js';
import { logger } from '../reporting/logger.js';
import type { AuthRequest } from '../request/auth-request.js';
import { hasMethod } from '../type-guards.js';
import { PartialRequest, UnknownRequestPart } from './partial-request.js';

// A rule's name may contain its arguments, so there can be any number of names.
const MAX_WARNINGS = 100;
const warnedAbout = new Set<string>();

/**
 * Wraps a permission so that a check which reads an unknown part of the request returns `null`.
 * That fails both the rule and `not` of it, and leaves the other parts of an `or` their chance.
 */
export function denyingUnknownParts(permission: Permission): Permission {
  const name = nameOf(permission);
  const run = (request: AuthRequest, check: () => unknown): Awaitable<boolean> =>
    (request instanceof PartialRequest
      ? nullIfUnknown(name, request, check)
      : check()) as Awaitable<boolean>;
  const wrapped: Permission & { name: string } = { name };
  if (permission.hasPermission) {
    wrapped.hasPermission = (request) => run(request, () => permission.hasPermission!(request));
  }
  if (hasMethod(permission, 'hasObjectPermission')) {
    wrapped.hasObjectPermission = (request, object) =>
      run(request, () => permission.hasObjectPermission!(request, object));
  }
  return wrapped;
}

async function nullIfUnknown(
  name: string,
  request: PartialRequest,
  check: () => unknown,
): Promise<unknown> {
  const before = request.unknownReads;
  try {
    const result = await check();
    if (request.unknownReads === before) return result;
  } catch (error) {
    if (!(error instanceof UnknownRequestPart)) throw error;
  }
  if (warnedAbout.size < MAX_WARNINGS && !warnedAbout.has(name)) {
    warnedAbout.add(name);
    logger.warn(
      `${name} reads \`request.${request.lastUnknownPart}\`, which PermissionService does not know ` +
        'for this caller, so the rule fails. Pass the HTTP request or the ExecutionContext.',
    );
  }
  return null;
}
