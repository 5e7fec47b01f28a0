import { hasSharedCache } from '../caching/caches.js';
import { endpointOf } from '../endpoints/endpoints.js';
import { CombinedRule, type Permission, type PermissionRule } from '../permissions/permission.js';
import { predictionOf } from '../permissions/rule.js';
import type { Route } from '../pipeline/route.js';
import type { Transport } from '../request/auth-request.js';
import { hasStage, Stage } from '../request/stages.js';
import { asInstance } from '../startup/enforcement.js';

/** The methods that only read. */
export const SAFE_METHODS: readonly string[] = ['GET', 'HEAD', 'OPTIONS'];

/**
 * Marks a route that may be less protected than you intended.
 * - `anyone-may-write`: an unsafe method needs no credentials.
 * - `drops-controller-permissions`: the handler leaves out a rule of its controller.
 * - `unchecked-object-rule`: the route has an object rule, but no `@CheckObject()` to check it.
 * - `shared-cache`: a cache gives the same response to different users or versions.
 */
export type AuditFlag =
  'anyone-may-write' | 'drops-controller-permissions' | 'unchecked-object-rule' | 'shared-cache';

/** Says which policies one stage of the pipeline runs on a route, and where they were set. */
export interface AuditedStage {
  /** Names the policies that apply, in the order in which they run. */
  readonly policies: readonly string[];
  /** Says where the policies were set. It is `'unguarded'` if no guard runs the stage. */
  readonly source: 'module' | 'controller' | 'handler' | 'unguarded';
}

/** Describes a handler at one path, with the policies that protect it there. */
export interface AuditedRoute {
  /** Says how a request reaches the handler, such as `http` or `graphql`. */
  readonly transport: Transport;
  /**
   * Gives the HTTP method in upper case. Outside HTTP, it is the kind of handler, such as `query`.
   */
  readonly method: string;
  /**
   * Gives the full path, with the global prefix and the version. Outside HTTP, it is the name of
   * the field or the message.
   */
  readonly path: string;
  /** The controller serves only these hosts. It is absent if the controller serves all hosts. */
  readonly hosts?: readonly string[];
  /** Names the handler, in the form `Controller.method`. */
  readonly handler: string;
  /**
   * Requests for these API versions reach the handler. `'*'` means every version that no other
   * handler declares.
   */
  readonly versions: readonly string[];
  /** Names the route's versioning scheme, which is the only policy of this stage. */
  readonly versioning: AuditedStage;
  /** Lists the authenticators that the route tries, in order. */
  readonly authentication: AuditedStage;
  /** This is present if `@OptionalAuth()` makes a request with wrong credentials anonymous. */
  readonly optionalAuth?: true;
  /** Lists the rules that must all pass, including the rules of `@Roles` and `alwaysRequire`. */
  readonly permissions: AuditedStage;
  /** Lists the rate limits that count each request. */
  readonly throttles: AuditedStage;
  /**
   * Says what happens to a request without credentials. `'depends'` means that the code of a custom
   * rule decides.
   */
  readonly anonymous: 'admitted' | 'refused' | 'depends';
  /** Lists the problems that the route may have. The list is empty for most routes. */
  readonly flags: readonly AuditFlag[];
}

/** The facts about a route that depend on its transport. */
export interface TransportFacts {
  readonly isSafe: boolean;
  readonly skipsObjectRule: boolean;
}

type Protection = Pick<
  AuditedRoute,
  'authentication' | 'optionalAuth' | 'permissions' | 'throttles' | 'anonymous' | 'flags'
>;

/** Returns the policies that really run on a route, and the route's flags. */
export function protectionOf(
  route: Route,
  { isSafe, skipsObjectRule }: TransportFacts,
): Protection {
  const { stages } = route.plan;
  const anonymous = anonymousAccessOf(route, isSafe);
  const found: Record<AuditFlag, boolean> = {
    // The library's public routes take their credentials in the body, or in a header of their own.
    'anyone-may-write': !isSafe && anonymous === 'admitted' && !endpointOf(route.controller),
    'drops-controller-permissions': dropsPermissions(route, anonymous),
    'unchecked-object-rule': skipsObjectRule,
    'shared-cache': hasSharedCache(route),
  };
  const rules = stages.permissions.rules.map(({ name }) => name);
  return {
    authentication: stageOf(route, 'authentication', stages.authentication.names),
    ...(stages.authentication.isOptional && { optionalAuth: true }),
    permissions: stageOf(route, 'permissions', rules),
    throttles: stageOf(route, 'throttles', stages.throttles.names),
    anonymous,
    flags: (Object.keys(found) as AuditFlag[]).filter((flag) => found[flag]),
  };
}

export function stageOf(
  { plan }: Route,
  kind: 'versioning' | 'authentication' | 'permissions' | 'throttles',
  names: readonly string[],
): AuditedStage {
  const stage = Stage[kind === 'versioning' ? 'version' : kind];
  if (!hasStage(plan.enforced, stage)) return { policies: [], source: 'unguarded' };
  return { policies: [...names], source: plan.declarations.get(kind).source };
}

export function anonymousAccessOf(route: Route, isSafe: boolean): AuditedRoute['anonymous'] {
  const { enforced, stages } = route.plan;
  if (!hasStage(enforced, Stage.permissions)) return 'admitted';
  const admits = stages.permissions.allowsAnonymous({ isSafe, checksObject: route.checksObject });
  return admits === undefined ? 'depends' : admits ? 'admitted' : 'refused';
}

function dropsPermissions({ plan }: Route, anonymous: AuditedRoute['anonymous']): boolean {
  const kept = plan.declarations.get('permissions').value.flatMap(splitAndRule);
  // The handler may leave out a rule that its own rules imply.
  const isImplied = (rule: PermissionRule): boolean =>
    allowsEveryone(rule, anonymous === 'refused' ? [true] : [true, false]);
  return plan.declarations
    .replacedPermissions()
    .flatMap(splitAndRule)
    .some((rule) => !isImplied(rule) && !kept.some((one) => isSameRule(one, rule)));
}

/** Whether a permission predicts that it allows all of these callers, to read and to write. */
function allowsEveryone(rule: PermissionRule, logins: readonly boolean[]): boolean {
  const permission = asInstance(rule) as Permission;
  if (rule instanceof CombinedRule || permission.hasObjectPermission) return false;
  try {
    return logins.every((isAuthenticated) =>
      [true, false].every(
        (isSafe) => predictionOf(permission, { isAuthenticated, isSafe }) === true,
      ),
    );
  } catch {
    // The route never creates the replaced class, so its prediction cannot use its own fields.
    return false;
  }
}

function splitAndRule(rule: PermissionRule): PermissionRule[] {
  const isAnd = rule instanceof CombinedRule && rule.operator === 'and';
  return isAnd ? rule.rules.flatMap(splitAndRule) : [rule];
}

function isSameRule(a: PermissionRule, b: PermissionRule | undefined): boolean {
  if (a instanceof CombinedRule && b instanceof CombinedRule) {
    const isAlike = a.operator === b.operator && a.rules.length === b.rules.length;
    return isAlike && a.rules.every((rule, index) => isSameRule(rule, b.rules[index]));
  }
  // Each call of `HasGroup('staff')` makes a new instance, whose name holds its arguments.
  const [first, second] = [a, b].map((rule) =>
    typeof rule === 'object' ? (rule as { name?: unknown }).name : undefined,
  );
  return a === b || (typeof first === 'string' && first === second);
}
