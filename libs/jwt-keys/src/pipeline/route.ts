import type { NestInterceptor, Type } from '@nestjs/common';
import { isPromiseLike } from '../async/awaitable.js';
import type { AuthenticationStage } from '../authentication/authentication-stage.js';
import type { DecisionReporter } from '../decisions/decision-reporter.js';
import type { Declarations, Reshape } from '../declarations/declarations.js';
import { ObjectNotFound, type Refusal } from '../errors/refusals.js';
import type { PermissionStage } from '../permissions/permission-stage.js';
import type { RouteInfo } from '../request/auth-request.js';
import type { RequestRoute, RequestState } from '../request/request-state.js';
import { hasStage, Stage, type StageSet } from '../request/stages.js';
import type { ThrottleStage } from '../throttling/throttle-stage.js';
import type { DeclaredVersions } from '../versioning/declared-versions.js';
import type { Versioning, VersionStage } from '../versioning/version-stage.js';
import type { TransportTraits } from './transport-traits.js';

/** Everything that start-up has resolved for one handler. */
export interface RoutePlan extends RouteInfo {
  readonly methodName: string;
  readonly declarations: Declarations;
  /** The stages that the route's guards run. */
  readonly enforced: StageSet;
  /** This is `undefined` for an HTTP route. */
  readonly traits: TransportTraits | undefined;
  readonly versions: DeclaredVersions;
  /** This is `undefined` if the application has no versioning, or uses Nest's own. */
  readonly versioning: Versioning | undefined;
  readonly reshapes: ReadonlyMap<string, Reshape>;
  /** The route's `ClassSerializerInterceptor`s. The list is empty without `@VersionedResponse`. */
  readonly serializers: readonly NestInterceptor[];
  readonly stages: {
    readonly version: VersionStage;
    readonly authentication: AuthenticationStage;
    readonly permissions: PermissionStage;
    readonly throttles: ThrottleStage;
  };
}

/**
 * The route that a request has entered. Throws if none of the library's guards has seen the
 * request.
 */
export function routeOf({ route }: RequestState): Route {
  if (route instanceof Route) return route;
  throw new Error('The request has not entered a route, because no guard of the library has run.');
}

/** A handler with its policies, resolved once. */
export class Route implements RequestRoute {
  readonly name: string;
  readonly controller: Type;
  readonly handler: RouteInfo['handler'];
  readonly throttleScope: string | undefined;
  readonly #plan: RoutePlan;
  readonly #reporter: DecisionReporter;

  constructor(plan: RoutePlan, reporter: DecisionReporter) {
    this.name = plan.name;
    this.controller = plan.controller;
    this.handler = plan.handler;
    this.throttleScope = plan.throttleScope;
    this.#plan = plan;
    this.#reporter = reporter;
  }

  get plan(): RoutePlan {
    return this.#plan;
  }

  get challenges(): string[] {
    return this.#plan.stages.authentication.chain.flatMap(({ challenge }) => challenge || []);
  }

  get checksObject(): boolean {
    return this.#plan.declarations.get('parameters').value.includes('CheckObject');
  }

  /**
   * Formats a `Refusal` that the handler threw, in the same way as the errors of the route's
   * policies.
   */
  formatHandlerError(request: RequestState, thrown: Refusal): Refusal {
    const { chain, challenge } = this.#plan.stages.authentication;
    const routeChallenge = chain.length > 0 ? challenge : this.#reporter.defaultChallenge;
    return this.#reporter.formatHandlerError(request, thrown, routeChallenge);
  }

  /**
   * Whether an object rule applies to the route, but the handler has no `@CheckObject()` to check
   * it.
   */
  get skipsObjectRule(): boolean {
    const { stages, enforced } = this.#plan;
    const hasRule = hasStage(enforced, Stage.permissions) && stages.permissions.hasObjectRule;
    return hasRule && !this.checksObject;
  }

  /** Whether an object rule goes unchecked, and the handler itself has set the permissions. */
  get skipsOwnObjectRule(): boolean {
    return (
      this.skipsObjectRule && this.#plan.declarations.nearest('permissions').source === 'handler'
    );
  }

  async checkObject(request: RequestState, object: unknown, isRechecked = true): Promise<void> {
    request.stage = 'permissions';
    const { permissions } = this.#plan.stages;
    // A stream's handler may check an object long after the request, when the user has changed.
    const current = request.longLived?.latest ?? request;
    current.policy = undefined;
    try {
      if (!hasStage(request.passed, Stage.permissions)) {
        throw new Error('Permissions have not been checked.');
      }
      // The rule would check the promise instead of the object, and a promise has no owner.
      if (isPromiseLike(object)) {
        throw new TypeError('check() was given a promise. Await the promise first.');
      }
      if (object === null || object === undefined) throw new ObjectNotFound();
      await permissions.checkObject(current, object);
      // A rule that passed without the object may need it later, when the user has lost a role.
      if (isRechecked && permissions.hasObjectRule) request.addCheckedObject(object);
    } catch (error) {
      request.policy = current.policy;
      const { stages, traits } = this.#plan;
      const refusal = this.#reporter.reject(request, error, stages.authentication.challenge);
      traits?.throwFormatted?.(refusal);
      throw refusal;
    }
  }
}
