import { type CanActivate, type ExecutionContext, Injectable } from '@nestjs/common';
import { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { concat, ignoreElements, isObservable, Observable, throwError } from 'rxjs';
import { logUnexpected } from '../../connections/live-connection.js';
import { DecisionReporter } from '../../decisions/decision-reporter.js';
import { messageError } from '../../decisions/transport-errors.js';
import { PermissionDenied, Unavailable } from '../../errors/refusals.js';
import { PipelineGuard } from '../../pipeline/guards.js';
import { PipelineSettings } from '../../pipeline/pipeline-settings.js';
import { type CallRunner, Pipeline } from '../../pipeline/pipeline.js';
import { RouteTable } from '../../pipeline/route-table.js';
import { logger } from '../../reporting/logger.js';
import { attachedStateOf } from '../../request/contexts.js';
import { hasAnyStage, Stage, type StageSet } from '../../request/stages.js';
import { stagesOf } from '../../startup/enforcement.js';
import {
  endCall,
  filterMessages,
  type GrpcCall,
  grpcCallOf,
  headersOf,
  holdMessages,
  onCallEnd,
  peerAddressOf,
  streamingHandlersOf,
} from '../../third-party/grpc-calls.js';
import {
  type Delivery,
  interceptMessages,
  isGrpcServer,
  type MessageHandler,
} from '../../third-party/microservices-servers.js';
import { isPlainObject } from '../../type-guards.js';
import { type Sender, senderOf } from './context-headers.js';
import { grpcStatusOf } from './grpc-status.js';
import { rejection, withFormattedErrors } from './message-errors.js';
import { MessageState, MessageStates } from './message-state.js';

/** How long a message waits for an application that has started its microservices first. */
const START_TIMEOUT_MS = 30_000;

/**
 * Checks each message of `@nestjs/microservices` before Nest sees it. A global guard is not enough,
 * because the microservice of a hybrid application has none, unless it inherits them.
 */
@Injectable()
export class Messages implements CallRunner {
  #hasStarted = false;
  readonly #waiting = new Set<() => void>();

  constructor(
    private readonly settings: PipelineSettings,
    private readonly config: ApplicationConfig,
    private readonly guard: PipelineGuard,
    private readonly routes: RouteTable,
    private readonly states: MessageStates,
    private readonly reporter: DecisionReporter,
    pipeline: Pipeline,
    modules: ModulesContainer,
  ) {
    const { contexts, isGlobal } = settings;
    if (contexts.checksGrpc) {
      pipeline.addRunner('rpc', this);
      interceptMessages(modules, (server) => {
        const grpcStreams = isGrpcServer(server) ? streamingHandlersOf(server) : undefined;
        return (delivery) => this.check(delivery, grpcStreams);
      });
    } else if (contexts.denied.has('rpc') || (isGlobal && !contexts.allowed.has('rpc'))) {
      interceptMessages(modules, () => (delivery) => this.deny(delivery));
    }
  }

  /** The library's guards that are global. */
  get globalGuards(): CanActivate[] {
    if (this.settings.isGlobal) return [this.guard];
    return this.config.getGlobalGuards().filter((guard) => hasAnyStage(stagesOf([guard])));
  }

  /** Lets messages through. Call it when every handler has its route. */
  start(): void {
    this.#hasStarted = true;
    for (const resume of this.#waiting) resume();
  }

  run(context: ExecutionContext, wanted: StageSet): true | Promise<true> {
    const state = attachedStateOf(context);
    if (!(state instanceof MessageState)) {
      // `VersioningInterceptor` alone denies nothing.
      if (wanted === Stage.version) return true;
      const name = `${context.getClass().name}.${context.getHandler().name}`;
      throw this.reporter.rejectContext('rpc', name);
    }
    if (state.route !== this.routes.get(context.getClass(), context.getHandler())) {
      throw new Error(`A message for ${state.route.name} reached another handler.`);
    }
    const outcome = this.states.admit(state, wanted);
    return outcome === true || holdMessages(state.message.grpcCall, outcome);
  }

  /** Runs the global guards for a message that has no credentials to check. They deny it. */
  private async deny(delivery: Delivery, grpcCall?: GrpcCall): Promise<unknown> {
    try {
      if (await this.passesGuards(delivery.contextWith())) return delivery.proceed();
      return throwError(() => ({ status: 'error', message: 'Forbidden resource' }));
    } catch (error) {
      return rejection(error, delivery.args, grpcCall);
    }
  }

  /** `grpcStreams` holds the streaming handlers of a gRPC server. It is absent for other servers. */
  private async check(delivery: Delivery, grpcStreams?: WeakSet<MessageHandler>): Promise<unknown> {
    const grpcCall = grpcStreams && grpcCallOf(delivery.args);
    let state: MessageState | undefined;
    try {
      if (!this.#hasStarted) await holdMessages(grpcCall, this.waitForStart());
      state = this.stateFor(delivery, grpcCall);
      if (state === undefined) return await this.deny(delivery, grpcCall);
      if (grpcCall && grpcStreams.has(delivery.handler)) this.watchGrpcStream(state, grpcCall);
      if (!(await this.passesGuards(delivery.contextWith(state)))) throw new PermissionDenied();
    } catch (error) {
      logUnexpected(error);
      const rejected = rejection(error, delivery.args, grpcCall);
      const others: unknown = await delivery.skip();
      return isObservable(others) ? concat(others.pipe(ignoreElements()), rejected) : rejected;
    }
    const result: unknown = await delivery.proceed(state);
    if (!isObservable(result)) return result;
    const formatted = withFormattedErrors(result, state);
    return grpcCall || delivery.consumer?.isEvent ? formatted : this.watchReplies(state, formatted);
  }

  /** Returns `undefined` if `contexts` does not say how to check the message. */
  private stateFor(delivery: Delivery, grpcCall: GrpcCall | undefined): MessageState | undefined {
    const { consumer, args } = delivery;
    const options = this.settings.contexts.withHeaders.get('rpc');
    const route = consumer && this.routes.named(consumer.type, consumer.name);
    if (route === undefined) return undefined;
    const context = delivery.contextWith();
    const readSender: (() => Sender) | undefined = grpcCall
      ? () => ({ headers: headersOf(grpcCall), address: peerAddressOf(grpcCall) })
      : options && (() => senderOf(options, context));
    if (readSender === undefined || !(options || consumer?.isGrpc)) return undefined;
    const payload = grpcCall ? grpcCall.request : args[0];
    return this.states.create({
      transport: grpcCall ? 'grpc' : 'rpc',
      params: isPlainObject(payload) ? payload : undefined,
      route,
      context,
      grpcCall,
      readSender,
    });
  }

  /** Calls the guards instead of the pipeline, because a test may have overridden the guards. */
  private async passesGuards(context: ExecutionContext): Promise<boolean> {
    for (const guard of this.globalGuards) if (!(await guard.canActivate(context))) return false;
    return true;
  }

  private watchGrpcStream(state: MessageState, call: GrpcCall): void {
    const close = (error: unknown): void => endCall(call, grpcStatusOf(error, call));
    const connection = this.states.openStream(state, close);
    filterMessages(call, () => connection.maySend());
    onCallEnd(call, () => connection.stopChecking());
  }

  /** Ends the replies of a handler that has returned an Observable when its caller loses access. */
  private watchReplies(state: MessageState, replies: Observable<unknown>): Observable<unknown> {
    return new Observable((subscriber) => {
      const close = (error: unknown): void => subscriber.error(messageError(error));
      const connection = this.states.openStream(state, close);
      subscriber.add(() => connection.stopChecking());
      return replies.subscribe({
        next(reply) {
          if (connection.maySend()) subscriber.next(reply);
        },
        error: (error: unknown) => subscriber.error(error),
        complete: () => subscriber.complete(),
      });
    });
  }

  /** `startAllMicroservices()` usually comes before `listen()`, which compiles the routes. */
  private waitForStart(): Promise<void> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        this.#waiting.delete(resume);
        logger.error(
          'A message was rejected, because the application has not started. Call ' +
            '`await app.init()` before `app.startAllMicroservices()`.',
        );
        reject(new Unavailable('overloaded', 'the application has not started'));
      }, START_TIMEOUT_MS).unref();
      const resume = (): void => {
        this.#waiting.delete(resume);
        clearTimeout(timer);
        resolve();
      };
      this.#waiting.add(resume);
    });
  }
}
