import { type ExecutionContext, Injectable } from '@nestjs/common';
import { type Awaitable, isPromiseLike } from '../async/awaitable.js';
import { DecisionReporter } from '../decisions/decision-reporter.js';
import type { StageName } from '../reporting/events.js';
import { transportOf } from '../request/contexts.js';
import { Requests, type RequestState } from '../request/request-state.js';
import {
  hasAnyStage,
  hasStage,
  Stage,
  type StageSet,
  withoutStages,
  withStages,
} from '../request/stages.js';
import { PipelineSettings } from './pipeline-settings.js';
import { RouteTable } from './route-table.js';
import { routeOf, type RoutePlan } from './route.js';
import { inApplicationContext } from './run-in-context.js';

/** Runs the pipeline for the calls of one transport. */
export interface CallRunner {
  /**
   * Finds or makes the call's `CallState`, and passes it to `Pipeline.admit`. Several guards may
   * run for one call, and each must get the same state. It throws to reject the call.
   */
  run(context: ExecutionContext, wanted: StageSet): true | Promise<true>;
}

/** Runs the four stages. It stays synchronous unless a policy returns a promise. */
@Injectable()
export class Pipeline {
  readonly #runners = new Map<string, CallRunner>();
  /**
   * This gets each HTTP request that enters a route, because its response may be an event stream.
   */
  #watchResponse: ((request: RequestState) => void) | undefined;

  constructor(
    private readonly routes: RouteTable,
    private readonly requests: Requests,
    private readonly reporter: DecisionReporter,
    private readonly settings: PipelineSettings,
  ) {}

  /** Runs the `wanted` stages that the request has not passed yet. Throws the first error. */
  run(context: ExecutionContext, wanted: StageSet): true | Promise<true> {
    if (context.getType() !== 'http') return this.runOutsideHttp(context, wanted);
    const route = this.routes.get(context.getClass(), context.getHandler());
    const request = this.requests.stateOf(context.getArgByIndex(0), context.getArgByIndex(1));
    if (request.route !== route) this.#watchResponse?.(request);
    request.enter(route);
    return this.admit(request, wanted);
  }

  /** `name` is a transport's name, or the type of a context that belongs to no transport. */
  addRunner(name: string, runner: CallRunner): void {
    this.#runners.set(name, runner);
  }

  /** Returns `undefined` for HTTP, and for a context that the pipeline cannot check. */
  runnerOf(context: ExecutionContext): CallRunner | undefined {
    return this.#runners.get(transportOf(context)?.name ?? context.getType());
  }

  watchResponses(watch: (request: RequestState) => void): void {
    this.#watchResponse = watch;
  }

  /** Does the same as `run`, for a state that already has its route. */
  admit(request: RequestState, wanted: StageSet): true | Promise<true> {
    if (request.failure !== undefined) throw request.failure;
    // Permissions must be checked before throttles, even if their guard comes later in the list.
    const { enforced } = routeOf(request).plan;
    const needed = hasStage(wanted, Stage.throttles) ? withStages(wanted, enforced) : wanted;
    const pending = withoutStages(needed, request.passed);
    if (!hasAnyStage(pending)) return true;
    // The version stage alone loads nothing, and `VersioningInterceptor` needs it to be synchronous.
    if (request.needsContext && this.settings.runInContext && pending !== Stage.version) {
      return this.inContext(request, () => this.admit(request, wanted));
    }
    try {
      const outcome = runStages(request, pending);
      return isPromiseLike(outcome)
        ? this.allowLater(outcome, request, pending)
        : this.allow(request, pending);
    } catch (error) {
      return this.reject(request, error);
    }
  }

  /** Runs a check for which no middleware has run inside the application's `runInContext` hook. */
  inContext<T>(request: RequestState, check: () => T | Promise<T>): Promise<T> {
    return inApplicationContext(this.settings.runInContext, request, check);
  }

  private allow(request: RequestState, pending: StageSet): true {
    request.passed = withStages(request.passed, pending);
    if (!hasAnyStage(withoutStages(routeOf(request).plan.enforced, request.passed))) {
      this.reporter.reportAllowed(request);
    }
    return true;
  }

  private allowLater(
    outcome: PromiseLike<void>,
    request: RequestState,
    pending: StageSet,
  ): Promise<true> {
    return Promise.resolve(outcome).then(
      () => this.allow(request, pending),
      (error: unknown) => this.reject(request, error),
    );
  }

  private reject(request: RequestState, error: unknown): never {
    const { challenge } = routeOf(request).plan.stages.authentication;
    throw this.reporter.reject(request, error, challenge);
  }

  private runOutsideHttp(context: ExecutionContext, wanted: StageSet): true | Promise<true> {
    // Two transports can share Nest's context type, and allowing one must not open the other.
    const type = transportOf(context)?.name ?? context.getType();
    if (this.settings.contexts.allowed.has(type)) return true;
    const runner = this.runnerOf(context);
    if (runner !== undefined) return runner.run(context, wanted);
    const route = `${context.getClass().name}.${context.getHandler().name}`;
    throw this.reporter.rejectContext(type, route);
  }
}

function runStages(request: RequestState, pending: StageSet): Awaitable<void> {
  determineVersion(request, pending);
  const authenticated = authenticate(request, pending);
  const permitted = after(authenticated, checkPermissions, request, pending);
  return after(permitted, checkThrottles, request, pending);
}

// Each stage has its own function. V8 could not optimize a shared one that calls four kinds of
// stage.

function determineVersion(request: RequestState, pending: StageSet): void {
  if (hasStage(pending, Stage.version)) startStage(request, 'version').version.run(request);
}

function authenticate(request: RequestState, pending: StageSet): Awaitable<void> {
  if (hasStage(pending, Stage.authentication)) {
    return startStage(request, 'authentication').authentication.run(request);
  }
}

function checkPermissions(request: RequestState, pending: StageSet): Awaitable<void> {
  if (hasStage(pending, Stage.permissions)) {
    return startStage(request, 'permissions').permissions.run(request);
  }
}

function checkThrottles(request: RequestState, pending: StageSet): Awaitable<void> {
  if (hasStage(pending, Stage.throttles)) {
    return startStage(request, 'throttles').throttles.run(request);
  }
}

function startStage(request: RequestState, stage: StageName): RoutePlan['stages'] {
  request.stage = stage;
  request.policy = undefined;
  return routeOf(request).plan.stages;
}

function after(
  earlier: Awaitable<void>,
  next: typeof authenticate,
  request: RequestState,
  pending: StageSet,
): Awaitable<void> {
  return isPromiseLike(earlier)
    ? earlier.then(() => next(request, pending))
    : next(request, pending);
}
