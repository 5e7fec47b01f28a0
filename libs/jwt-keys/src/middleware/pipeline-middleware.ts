import type { ServerResponse } from 'node:http';
import { Injectable, type Type } from '@nestjs/common';
import { ApplicationConfig, HttpAdapterHost } from '@nestjs/core';
import { type Awaitable, isPromiseLike } from '../async/awaitable.js';
import { EventStreams } from '../connections/event-streams.js';
import type { Policies } from '../declarations/declarations.js';
import { ConfigurationError } from '../errors/configuration-error.js';
import { InvalidInput } from '../errors/refusals.js';
import { PipelineSettings } from '../pipeline/pipeline-settings.js';
import { Pipeline } from '../pipeline/pipeline.js';
import type { Route } from '../pipeline/route.js';
import { logger } from '../reporting/logger.js';
import { ALL_STAGES } from '../request/stages.js';
import { RouteCompiler } from '../startup/route-compiler.js';
import { fastifyPairOf } from '../third-party/fastify-requests.js';
import { globalErrorHandler } from '../third-party/nest-middleware.js';
import { ExecutionContextHost } from '../third-party/nest-private-classes.js';
import type { AnyUser, AuthUser } from '../users/user.js';
import { type Gate, GATES } from './middleware-kinds.js';
import {
  MiddlewareDeclarations,
  type PipelineMiddlewareOptions,
  readPolicies,
} from './middleware-options.js';
import { MountLog } from './mount-log.js';
import { hasParentSegment } from './path-matching.js';

/**
 * This middleware works on both Express and Fastify. It calls `next` only for a request that is
 * allowed.
 */
export type PipelineMiddlewareFunction = (
  request: object,
  response: object,
  next: (error?: Error) => void,
) => void;

interface CompilingGate extends Gate {
  readonly policies: Partial<Policies>;
  /** The requests that have passed. One request can match several mounts of the same gate. */
  readonly allowed: WeakSet<object>;
  /** The result of compiling, once that has begun. */
  compiled?: Promise<{ route: Route; errors: string[] }>;
}

interface Reply {
  readonly raw: ServerResponse;
  getHeaders(): Record<string, string | number | string[] | undefined>;
}

/**
 * Creates middleware that runs authentication, permissions and throttles for what is not a Nest
 * handler, such as Bull Board, Swagger UI, static files or tRPC.
 *
 * @example
 * ```ts
 * import type { INestApplication } from '@nestjs/common';
 * import { BasicAuthentication, HasRole, PipelineMiddleware } from 'nestjs-jwt-keys';
 *
 * export function guardQueues(app: INestApplication): void {
 *   const adminsOnly = app.get(PipelineMiddleware).create({
 *     authentication: [BasicAuthentication], // A browser then asks for the password.
 *     permissions: [HasRole('admin')],
 *     throttles: [],
 *   });
 *   app.use('/queues', adminsOnly);
 * }
 * ```
 */
@Injectable()
export class PipelineMiddleware {
  readonly #gates: CompilingGate[] = [];
  #hasStarted = false;
  #handleError: ReturnType<typeof globalErrorHandler> | undefined;

  /** @internal */
  constructor(
    private readonly pipeline: Pipeline,
    private readonly compiler: RouteCompiler,
    private readonly settings: PipelineSettings,
    private readonly streams: EventStreams,
    private readonly log: MountLog,
    private readonly config: ApplicationConfig,
    private readonly adapterHost: HttpAdapterHost,
  ) {}

  /**
   * Returns middleware for `app.use()` or `consumer.apply()`. Mount it before what it guards.
   * Without options, it has the module's default policies. An unknown option throws at once, and a
   * policy that cannot be used stops start-up.
   */
  create<U extends AnyUser = AuthUser>(
    options?: PipelineMiddlewareOptions<U>,
  ): PipelineMiddlewareFunction {
    const name = `PipelineMiddleware#${this.#gates.length + 1}`;
    const gate: CompilingGate = { name, policies: readPolicies(options), allowed: new WeakSet() };
    this.log.expectGate();
    this.#gates.push(gate);
    if (this.#hasStarted) this.activate(gate).catch((error: unknown) => logger.error(error));
    const pipelineMiddleware: PipelineMiddlewareFunction = (request, response, next) =>
      this.handle(gate, request, response, next);
    GATES.set(pipelineMiddleware, gate);
    return pipelineMiddleware;
  }

  /** @internal Compiles the middleware that exists so far, and returns its routes and errors. */
  async compileAll(): Promise<{ routes: Route[]; errors: string[] }> {
    const results = [];
    for (const gate of this.#gates) results.push(await this.compile(gate));
    const routes = results.map(({ route }) => route);
    return { routes, errors: results.flatMap(({ errors }) => errors) };
  }

  /** @internal Call this once start-up has found no error. Until then, every request gets 500. */
  async activateAll(): Promise<void> {
    this.log.afterBinding();
    for (const gate of this.#gates) await this.activate(gate);
    this.#hasStarted = true;
  }

  private async activate(gate: CompilingGate): Promise<void> {
    const { route, errors } = await this.compile(gate);
    // The compiler leaves out a policy that fails, so a route with errors must never run.
    if (errors.length > 0) throw new ConfigurationError(errors);
    gate.route = route;
  }

  private compile(gate: CompilingGate): NonNullable<CompilingGate['compiled']> {
    // The pipeline finds a route by its class and method, so each middleware has its own.
    const controller: Type = class PipelineMiddleware {
      use(): void {}
    };
    const { defaults } = this.settings;
    return (gate.compiled ??= this.compiler.compileMiddleware(
      { name: gate.name, controller, methodName: 'use' },
      new MiddlewareDeclarations(controller, 'use', defaults, gate.policies),
    ));
  }

  private handle(
    gate: CompilingGate,
    given: object,
    givenResponse: object,
    next: (error?: Error) => void,
  ): void {
    // Policies, filters and later handlers must all get the objects that a route would give them.
    const [request, response] = fastifyPairOf(given) ?? [given, givenResponse];
    if (gate.allowed.has(request)) return next();
    const allow = (): void => {
      gate.allowed.add(request);
      this.streams.keepPassedRoute(request);
      if (response !== givenResponse) copyHeadersToNode(response as Reply);
      next();
    };
    const reject = (error: unknown): void => this.reject(error, request, response, next);
    let outcome: Awaitable<true>;
    try {
      outcome = this.check(gate, request, response);
    } catch (error) {
      return reject(error);
    }
    if (isPromiseLike(outcome)) outcome.then(allow, reject).then(undefined, reject);
    else allow();
  }

  private check(gate: CompilingGate, request: object, response: object): Awaitable<true> {
    // Policies would allow `/files/mine/../yours` for one folder, and a file server sends the other.
    const { originalUrl = '', url = '' } = request as { originalUrl?: string; url?: string };
    if (hasParentSegment(originalUrl) || hasParentSegment(url)) {
      throw new InvalidInput({ path: ['The path must not have a ".." segment.'] });
    }
    const run = ({ controller, handler }: Route): Awaitable<true> =>
      this.pipeline.run(
        new ExecutionContextHost([request, response], controller, handler),
        ALL_STAGES,
      );
    if (gate.route !== undefined) return run(gate.route);
    if (this.#hasStarted) return this.activate(gate).then(() => run(gate.route as Route));
    throw new Error(`${gate.name} got a request before \`app.init()\` had finished.`);
  }

  /** Responds here, because `next(error)` leads to the error handler of the guarded package. */
  private reject(
    error: unknown,
    request: object,
    response: object,
    next: (error: Error) => void,
  ): void {
    // A filter that calls `next()` without an error must not let the request in.
    const fail = (cause: unknown): void =>
      next(new Error('PipelineMiddleware rejected the request.', { cause: cause ?? error }));
    try {
      this.#handleError ??= globalErrorHandler(this.config, this.adapterHost.httpAdapter);
      this.#handleError(error, [request, response, fail]);
    } catch (filterError) {
      fail(filterError);
    }
  }
}

/** Fastify keeps headers until it sends its reply, but middleware responds through Node. */
function copyHeadersToNode(reply: Reply): void {
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    if (value !== undefined && !reply.raw.hasHeader(name)) reply.raw.setHeader(name, value);
  }
}
