import type { PolicySource } from '../declarations/declarations.js';
import type { Route, RoutePlan } from '../pipeline/route.js';
import { logger } from '../reporting/logger.js';
import { hasAnyStage, hasStage, Stage } from '../request/stages.js';
import { sendsOwnResponse } from '../third-party/nest-routes.js';
import { isThrottlerGuard } from '../third-party/nest-throttler.js';
import { hasMethod } from '../type-guards.js';
import { asInstance, stagesOf } from './enforcement.js';

const NEAREST_FIRST: readonly PolicySource[] = ['handler', 'controller', 'module'];

/**
 * Logs a warning for each decorator that has no effect on its route. These are not errors, because
 * the user may intend them.
 */
export function warnAbout(
  plan: RoutePlan,
  enhancers: readonly unknown[],
  hasNestVersioning: boolean,
): void {
  const warnings = [
    ...throttleWarnings(plan, enhancers),
    ...versionWarnings(plan, hasNestVersioning),
    ...optionalAuthWarnings(plan),
    ...parameterWarnings(plan, enhancers),
    ...plan.declarations.lostByOverride.map(
      (decorator) =>
        `overrides a method with ${decorator}, which is not inherited. Repeat the decorator on the new method.`,
    ),
  ];
  for (const warning of warnings) logger.warn(`${plan.name} ${warning}`);
}

function* throttleWarnings(plan: RoutePlan, enhancers: readonly unknown[]): Generator<string> {
  const isCounted = plan.stages.throttles.counters.some(
    (one) => one.throttle.usesThrottleScope === true,
  );
  const [scope, throttles] = (['throttleScope', 'throttles'] as const).map((kind) =>
    NEAREST_FIRST.indexOf(plan.declarations.get(kind).source),
  ) as [number, number];
  // A handler's own throttles replace its controller's scope on purpose.
  if (plan.throttleScope !== undefined && !isCounted && scope <= throttles) {
    yield 'has a @ThrottleScope, but ScopedRateThrottle is not among its throttles.';
  }
  yield* plan.declarations.throttles.warnings;
  if (!enhancers.map(asInstance).some(isThrottlerGuard)) yield* importedDecoratorWarnings(plan);
}

/** The warnings for the decorators of @nestjs/throttler on a route that its guard does not check. */
function* importedDecoratorWarnings(plan: RoutePlan): Generator<string> {
  const { declarations, enforced, stages } = plan;
  const limits = declarations.imported.flatMap((one) => Object.keys(one.limits));
  const skips = declarations.imported.flatMap((one) => Object.keys(one.skips));
  const names = declarations.get('namedThrottles').value.map(({ name }) => name);
  const isEnforced = hasStage(enforced, Stage.throttles);
  const remedy = 'Import it from nestjs-jwt-keys, or set the `namedThrottles` option.';
  if (limits.length > 0 && (names.length === 0 || !isEnforced)) {
    const guard = plan.traits?.whyUnguarded ?? 'Add @UseGuards(PipelineGuard).';
    yield `has @Throttle from @nestjs/throttler, which limits nothing here. ${names.length === 0 ? remedy : guard}`;
  }
  if (!isEnforced) return;
  if (names.length > 0) {
    for (const name of new Set([...limits, ...skips].filter((one) => !names.includes(one)))) {
      yield `has a decorator from @nestjs/throttler for '${name}', which has no effect because \`namedThrottles\` has no such name.`;
    }
  } else if (skips.length > 0 && stages.throttles.names.length > 0) {
    yield `has @SkipThrottle from @nestjs/throttler, which skips nothing here. ${remedy}`;
  }
}

function* versionWarnings(plan: RoutePlan, hasNestVersioning: boolean): Generator<string> {
  const { versions: declared, reshapes, declarations } = plan;
  if (!plan.versioning && !hasNestVersioning) {
    if (declared.named || reshapes.size > 0) {
      yield 'names versions, but the `versioning` option is not set.';
    } else if (
      !plan.traits?.isNested &&
      declarations.get('parameters').value.includes('ApiVersion')
    ) {
      yield 'takes @ApiVersion(), which is always null because the `versioning` option is not set.';
    }
  }
  if (declarations.get('versioning').value.length > 1) {
    yield 'has more than one @VersionScheme, and only the first applies.';
  }
  if (
    reshapes.size > 0 &&
    plan.traits === undefined &&
    sendsOwnResponse(plan.controller, plan.methodName)
  ) {
    yield 'sends its own response with @Res(), so @VersionedResponse has no effect. Use @Res({ passthrough: true }) and return the body.';
  }
}

function* optionalAuthWarnings({ declarations, stages }: RoutePlan): Generator<string> {
  if (declarations.isAuthOptional && stages.authentication.chain.length === 0) {
    yield 'has @OptionalAuth() and no authenticators, so every request is anonymous.';
  }
}

function* parameterWarnings(plan: RoutePlan, enhancers: readonly unknown[]): Generator<string> {
  const { declarations, stages, enforced, traits } = plan;
  const parameters = declarations.get('parameters').value;
  const checksPermissions = hasStage(enforced, Stage.permissions);
  if (
    parameters.includes('CheckObject') &&
    checksPermissions &&
    !stages.permissions.hasObjectRule
  ) {
    yield 'takes @CheckObject(), but none of its permissions has `hasObjectPermission`, so every object passes.';
  }
  const authenticates =
    hasStage(enforced, Stage.authentication) && stages.authentication.chain.length > 0;
  // A field resolver without a guard gets its user from its parent field.
  if (authenticates || (traits?.isNested && !hasAnyStage(enforced))) return;
  const hasOtherGuard = enhancers.some((one) => isGuard(one) && !hasAnyStage(stagesOf([one])));
  const remedy = hasAnyStage(enforced)
    ? 'For an optional login, use @OptionalAuth() or @Permissions(AllowAny) instead of @Public().'
    : (traits?.whyUnguarded ?? 'Add @UseGuards(PipelineGuard).');
  for (const name of new Set(parameters)) {
    if (name === 'CurrentAuth' || (name === 'CurrentUser' && !hasOtherGuard)) {
      yield `takes @${name}(), but nothing authenticates its requests. ${remedy}`;
    }
  }
}

function isGuard(enhancer: unknown): boolean {
  return hasMethod(Object(asInstance(enhancer)) as object, 'canActivate');
}

/** Logs a warning for each of these routes, whose object rule is never checked. */
export function warnAboutObjectRules(routes: readonly Route[]): void {
  for (const route of new Set(routes)) {
    logger.warn(
      route.plan.traits && route.plan.methodName === 'handleConnection'
        ? `${route.name} has an object rule, but a connection has no object, so the rule does not ` +
            'limit which users connect and get broadcasts. Anonymous clients that only this rule ' +
            'would allow are rejected. Give handleConnection its own @Permissions() or @Public().'
        : `${route.name} has an object rule and no @CheckObject() parameter, so nothing checks the rule.`,
    );
  }
}

/** Logs a warning for the entries of the `rates` option that no route uses. */
export function warnAboutUnusedRates(
  rates: ReadonlyMap<string, unknown>,
  routes: readonly Route[],
): void {
  const used = routes
    .filter(({ plan }) => hasStage(plan.enforced, Stage.throttles))
    .flatMap(({ plan }) => plan.stages.throttles.counters)
    .flatMap(({ isPerRoute, quotaName }) => (isPerRoute ? [] : [quotaName]));
  const unused = [...rates].filter(([scope, rate]) => rate !== null && !used.includes(scope));
  if (unused.length === 0) return;
  logger.warn(
    `No route is limited by ${unused.map(([scope]) => `\`rates.${scope}\``).join(', ')}. A rate ` +
      'applies only through a throttle, as in `throttles: [AnonRateThrottle, UserRateThrottle]`, ' +
      'or through ScopedRateThrottle and @ThrottleScope().',
  );
}
