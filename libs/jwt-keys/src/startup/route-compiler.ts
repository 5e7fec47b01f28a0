import { Injectable, type Type } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { AuthenticationStage } from '../authentication/authentication-stage.js';
import { DecisionReporter } from '../decisions/decision-reporter.js';
import { Declarations, type Declared, type Policies } from '../declarations/declarations.js';
import { ConfigurationError } from '../errors/configuration-error.js';
import { OptionReader } from '../options/option-reader.js';
import { IsAuthenticated } from '../permissions/built-in.js';
import { PermissionStage } from '../permissions/permission-stage.js';
import type { PermissionRule } from '../permissions/permission.js';
import { compileRule, forUsersOnly, type Rule } from '../permissions/rule.js';
import { PipelineSettings } from '../pipeline/pipeline-settings.js';
import { RouteTable } from '../pipeline/route-table.js';
import { Route, type RoutePlan } from '../pipeline/route.js';
import type { TransportTraits } from '../pipeline/transport-traits.js';
import { InstanceCache } from '../policies/instance-cache.js';
import type { ResolvePolicy } from '../policies/policy.js';
import { messageOf } from '../reporting/log-text.js';
import { ALL_STAGES, NO_STAGES } from '../request/stages.js';
import { Stores } from '../stores/stores.js';
import type { NestModuleNode } from '../third-party/nest-components.js';
import {
  enhancersOf,
  globalEnhancers,
  requestScopedGlobalGuards,
} from '../third-party/nest-enhancers.js';
import { nestVersioningOf } from '../third-party/nest-versioning.js';
import { compileThrottles } from '../throttling/compile-throttles.js';
import { ThrottleSettings } from '../throttling/throttle-settings.js';
import { ThrottleStage } from '../throttling/throttle-stage.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import {
  type DeclaredVersions,
  declaredVersionsOf,
  toDeclaredVersions,
} from '../versioning/declared-versions.js';
import { nestVersionStage } from '../versioning/nest-versioning.js';
import { NO_VERSION, Versioning, type VersionStage } from '../versioning/version-stage.js';
import { VersioningSettings } from '../versioning/versioning-settings.js';
import { serializersIn, stagesOf } from './enforcement.js';
import { checkObjectRulesOfMiddleware } from './middleware-checks.js';
import { hintFor } from './policy-hints.js';
import { PolicyResolver } from './policy-resolver.js';
import { errorsOf } from './route-checks.js';
import { warnAbout } from './route-warnings.js';

/** A method that Nest will call for a request. */
export interface Handler {
  readonly module: NestModuleNode;
  readonly controller: Type;
  readonly methodName: string;
}

/** Used as the handler of a gateway that has no `handleConnection` method. */
function absentMethod(): void {}

/** Resolves and validates each route's policies once, and collects every error. */
@Injectable()
export class RouteCompiler {
  // This is a set, because every route reports the same error in the module's options.
  readonly errors = new Set<string>();
  /** Every route that has been compiled, with the module that lists its class. */
  readonly routes = new Map<Route, NestModuleNode>();
  readonly #nameCounts = new Map<string, number>();
  readonly #instances = new InstanceCache();
  readonly #rules = new Map<PermissionRule, Promise<Rule>>();
  readonly #versionings = new Map<unknown, Promise<Versioning | undefined>>();

  constructor(
    private readonly settings: PipelineSettings,
    private readonly throttling: ThrottleSettings,
    private readonly stores: Stores,
    private readonly resolver: PolicyResolver,
    private readonly table: RouteTable,
    private readonly reporter: DecisionReporter,
    private readonly config: ApplicationConfig,
    private readonly users: UserProviderRef,
  ) {}

  async compile(
    { module, controller, methodName }: Handler,
    traits?: TransportTraits,
  ): Promise<Route> {
    const existing = this.table.named(controller, methodName);
    if (existing !== undefined) return existing;
    const name = `${controller.name}.${methodName}`;
    const handler = (Reflect.get(controller.prototype as object, methodName) ??
      absentMethod) as Route['handler'];
    // Field resolvers skip the default throttles, because they run once for each item of a list.
    const defaults = { ...this.settings.defaults, ...(traits?.isNested && { throttles: [] }) };
    const declarations = new Declarations(controller, methodName, defaults);
    const resolve = this.resolver.within(module);
    const versioning = await this.versioningOf(controller, declarations, resolve);
    const declared = declaredVersionsOf(controller, handler);
    const reshapes = new Map(
      declarations.get('reshapes').value.flatMap((one) => Object.entries(one ?? {})),
    );
    const enhancers = [...globalEnhancers(this.config), ...enhancersOf(controller, handler)];
    const guarded = this.settings.isGlobal ? ALL_STAGES : stagesOf(enhancers);
    const stages = await this.policyStages(name, declarations, resolve);
    const isHandshake = traits !== undefined && methodName === 'handleConnection';
    const plan: RoutePlan = {
      stages: {
        version: this.versionStage(versioning, declared, traits),
        ...stages,
        ...(isHandshake && { permissions: await this.handshakePermissions(stages, resolve) }),
      },
      enforced: traits?.whyUnguarded ? NO_STAGES : guarded,
      name,
      controller,
      handler,
      methodName,
      declarations,
      traits,
      versions: declared,
      versioning,
      throttleScope: declarations.get('throttleScope').value[0],
      reshapes,
      serializers:
        reshapes.size > 0 ? await Promise.all(serializersIn(enhancers).map(resolve)) : [],
    };
    for (const message of errorsOf(plan, this.settings)) this.errors.add(`${name}: ${message}`);
    const scopedGuards = requestScopedGlobalGuards(this.config);
    warnAbout(plan, [...enhancers, ...scopedGuards], nestVersioningOf(this.config) !== undefined);
    const route = new Route(plan, this.reporter);
    this.table.add(route);
    this.routes.set(route, module);
    return route;
  }

  /**
   * Compiles the policies of a `PipelineMiddleware`. What it guards is not part of the versioned
   * API, so it has no version stage. The route must not be used if there are errors.
   */
  async compileMiddleware(
    { name, controller, methodName }: Pick<RoutePlan, 'name' | 'controller' | 'methodName'>,
    declarations: Declarations,
  ): Promise<{ route: Route; errors: string[] }> {
    const stages = await this.policyStages(name, declarations, this.resolver.within());
    const plan: RoutePlan = {
      stages: { version: NO_VERSION, ...stages },
      enforced: ALL_STAGES,
      name,
      controller,
      handler: Reflect.get(controller.prototype as object, methodName) as Route['handler'],
      methodName,
      declarations,
      traits: undefined,
      versions: toDeclaredVersions(undefined),
      versioning: undefined,
      throttleScope: undefined,
      reshapes: new Map(),
      serializers: [],
    };
    const route = new Route(plan, this.reporter);
    this.table.add(route);
    for (const message of [...declarations.errors, ...stages.throttles.storeErrors()]) {
      this.errors.add(`${name}: ${message}`);
    }
    const errors = [...this.errors].filter((error) => error.startsWith(`${name}: `));
    return { route, errors: errors.length > 0 ? errors : checkObjectRulesOfMiddleware(plan) };
  }

  /** Validates the module's own policies, even if every route replaces them. */
  async checkDefaults(): Promise<void> {
    const declarations = new Declarations(Object, 'toString', this.settings.defaults);
    await this.policyStages('', declarations, this.resolver.within());
  }

  private async policyStages(
    name: string,
    declarations: Declarations,
    resolve: ResolvePolicy,
  ): Promise<Omit<RoutePlan['stages'], 'version'>> {
    const createEach = <K extends keyof Policies, T>(
      kind: K,
      make: (given: Policies[K][number]) => Promise<T>,
    ): Promise<T[]> => this.createEach(name, kind, declarations.get(kind), make);
    const shared = this.#instances;
    const context = {
      routeId: this.uniqueId(name),
      throttleScope: declarations.get('throttleScope').value[0],
      settings: this.throttling,
      resolve,
      shared,
    };
    const chain = await createEach('authentication', async (given) =>
      AuthenticationStage.checked(await resolve(given)),
    );
    const rules = await createEach('permissions', (given) => this.ruleOf(given, resolve));
    const required = await this.alwaysRequired(declarations);
    if (chain.length > 0) rules.push(...required);
    const throttles = await createEach('throttles', (given) => compileThrottles(given, context));
    const takesPermanentToken = declarations.get('parameters').value.includes('PermanentToken');
    const rejectsPermanentToken = this.settings.guardsPermanentTokens && !takesPermanentToken;
    const { counters } = this.stores;
    return {
      authentication: shared.make(
        AuthenticationStage,
        chain,
        this.users,
        rejectsPermanentToken,
        declarations.isAuthOptional,
      ),
      permissions: shared.make(PermissionStage, rules, chain.length > 0),
      throttles: shared.make(ThrottleStage, throttles.flat(), counters, this.throttling),
    };
  }

  /** Returns the rules of `alwaysRequire`, as they apply to a route that has authenticators. */
  private async alwaysRequired(declarations: Declarations): Promise<Rule[]> {
    if (declarations.get('skipAlwaysRequire').value.length > 0) return [];
    const declared = { value: this.settings.alwaysRequire, source: 'module' } as const;
    const rules = await this.createEach('', 'alwaysRequire', declared, (given) =>
      this.ruleOf(given, this.resolver.within()),
    );
    return declarations.isAuthOptional ? rules.map(forUsersOnly) : rules;
  }

  /** A connection has no object, so an object rule alone would let anonymous clients connect. */
  private async handshakePermissions(
    { permissions, authentication }: Omit<RoutePlan['stages'], 'version'>,
    resolve: ResolvePolicy,
  ): Promise<PermissionStage> {
    const admits = (checksObject: boolean): boolean =>
      permissions.allowsAnonymous({ isSafe: true, checksObject }) === true;
    if (authentication.chain.length === 0 || !admits(false) || admits(true)) return permissions;
    const rules = [await this.ruleOf(IsAuthenticated, resolve), ...permissions.rules];
    return this.#instances.make(PermissionStage, rules, true);
  }

  private ruleOf(given: PermissionRule, resolve: ResolvePolicy): Promise<Rule> {
    const rule = this.#rules.get(given) ?? compileRule(given, resolve);
    this.#rules.set(given, rule);
    return rule;
  }

  /**
   * Creates each policy of a list. A policy that fails is left out and recorded as an error. That
   * is safe, because the error stops start-up.
   */
  private async createEach<G, T>(
    name: string,
    kind: string,
    { value, source }: Declared<readonly G[]>,
    make: (given: G) => Promise<T>,
  ): Promise<T[]> {
    const made: T[] = [];
    for (const [index, given] of value.entries()) {
      try {
        made.push(await make(given));
      } catch (error) {
        const path = `${source === 'module' ? '' : `${name}: `}${kind}[${index}]`;
        const hint = hintFor(kind === 'alwaysRequire' ? 'permissions' : kind, given);
        this.errors.add(`${path}: ${messageOf(error)}${hint === undefined ? '' : ` ${hint}`}`);
      }
    }
    return made;
  }

  private versioningOf(
    controller: Type,
    declarations: Declarations,
    resolve: ResolvePolicy,
  ): Promise<Versioning | undefined> {
    const [own] = declarations.get('versioning').value;
    const make = async (): Promise<Versioning | undefined> => {
      const path = own ? `${controller.name}: @VersionScheme` : 'versioning';
      try {
        const settings = own ? this.changedVersioning(own, path) : this.settings.versioning;
        return settings && (await Versioning.of(settings, resolve));
      } catch (error) {
        const hasMessages = error instanceof ConfigurationError;
        const messages = hasMessages ? error.faults : [`${path}.scheme: ${messageOf(error)}`];
        for (const message of messages) this.errors.add(message);
        return undefined;
      }
    };
    const versioning = this.#versionings.get(own) ?? make();
    this.#versionings.set(own, versioning);
    return versioning;
  }

  private changedVersioning(changes: object, path: string): VersioningSettings {
    const inherited = { ...this.settings.versioning?.given };
    // A controller that sets its own `allowed` versions does not inherit `deprecated`, because
    // those entries describe the module's versions.
    const given = { ...inherited, ...('allowed' in changes && { deprecated: {} }), ...changes };
    const reader = new OptionReader(given, path);
    const settings = new VersioningSettings(reader, given);
    reader.finish();
    return settings;
  }

  private versionStage(
    versioning: Versioning | undefined,
    declared: DeclaredVersions,
    traits: TransportTraits | undefined,
  ): VersionStage {
    // Only an HTTP route has a version in its path. Other handlers get the default version, or
    // none.
    if (traits && versioning?.isInPath && versioning.settings.default === undefined) {
      return NO_VERSION;
    }
    if (versioning !== undefined) return versioning.stageFor(declared);
    const nest = nestVersioningOf(this.config);
    if (nest === undefined) return NO_VERSION;
    const fallback = declared.isNeutral ? [] : toDeclaredVersions(nest.defaultVersion).named;
    return nestVersionStage(nest, declared.named ?? fallback ?? []);
  }

  /**
   * Makes a route name unique. Two modules may each have a `UsersController`, and throttles must
   * count their routes separately.
   */
  private uniqueId(name: string): string {
    const count = (this.#nameCounts.get(name) ?? 0) + 1;
    this.#nameCounts.set(name, count);
    return count === 1 ? name : `${name}#${count}`;
  }
}
