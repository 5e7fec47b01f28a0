import type { IncomingHttpHeaders } from 'node:http';
import { type ExecutionContext, Injectable } from '@nestjs/common';
import { RouteAccessCheck } from '../../connections/access-check.js';
import { type Call, CallState } from '../../connections/call-state.js';
import { Callers } from '../../connections/callers.js';
import type { LiveConnection } from '../../connections/live-connection.js';
import { LiveConnections } from '../../connections/live-connections.js';
import { OperationAuth } from '../../connections/operation-auth.js';
import { DecisionReporter } from '../../decisions/decision-reporter.js';
import { Pipeline } from '../../pipeline/pipeline.js';
import { hasAnyStage, type StageSet } from '../../request/stages.js';
import type { GrpcCall } from '../../third-party/grpc-calls.js';
import type { Sender } from './context-headers.js';

/** Describes a gRPC call, a microservice's message, or a call of another package's context. */
export interface Message extends Pick<Call, 'transport' | 'route' | 'params'> {
  readonly context: ExecutionContext;
  readonly grpcCall?: GrpcCall | undefined;
  /** This is called once, and only if a guard runs for the message. */
  readonly readSender: () => Sender;
}

/** What policies get as `request.raw`. */
interface MessageRequest {
  readonly method: 'POST';
  headers: IncomingHttpHeaders;
  socket: { readonly remoteAddress?: string | undefined };
  readonly context: ExecutionContext;
}

/** The pipeline's state for one message. */
export class MessageState extends CallState {
  declare readonly raw: MessageRequest;
  hasSender = false;
  /** This is set if the message has opened a stream. */
  connection: LiveConnection | undefined;

  constructor(
    operation: OperationAuth,
    readonly message: Message,
  ) {
    // Nothing says whether a message only reads.
    super(operation, { ...message, isSafe: false });
    this.needsContext = true;
  }
}

/** Makes the state of each message, runs the pipeline for it, and has its stream checked again. */
@Injectable()
export class MessageStates {
  constructor(
    private readonly pipeline: Pipeline,
    private readonly callers: Callers,
    private readonly connections: LiveConnections,
    private readonly reporter: DecisionReporter,
  ) {}

  create(message: Message): MessageState {
    const { context } = message;
    const request: MessageRequest = { method: 'POST', headers: {}, socket: {}, context };
    return new MessageState(new OperationAuth(this.callers.ofRequest(request)), message);
  }

  admit(state: MessageState, wanted: StageSet): true | Promise<true> {
    if (!state.hasSender) this.readSender(state);
    state.message.route.plan.stages.throttles.useContext(state, state.message.context);
    const outcome = this.pipeline.admit(state, wanted);
    if (state.connection === undefined) return outcome;
    const register = (): true => this.registerForRecheck(state);
    return outcome === true ? register() : outcome.then(register);
  }

  /** Starts tracking a message's stream. `close` must send the error and end the stream. */
  openStream(state: MessageState, close: (error: unknown) => void): LiveConnection {
    const { caller } = state.operationAuth;
    const { grpcCall, context } = state.message;
    // `AuthGuard('jwt')` may use one of these objects as its request.
    const requests = grpcCall ? [grpcCall, grpcCall.metadata] : [context.getArgByIndex(1)];
    state.connection = this.connections.open({ caller, close }, requests);
    if (hasAnyStage(state.passed)) this.registerForRecheck(state);
    return state.connection;
  }

  private readSender(state: MessageState): void {
    state.hasSender = true;
    try {
      const { headers, address } = state.message.readSender();
      state.raw.headers = headers;
      state.raw.socket = { remoteAddress: address };
    } catch (error) {
      state.stage = 'authentication';
      state.policy = `contexts.${state.message.context.getType()}`;
      throw this.reporter.reject(state, error, this.reporter.defaultChallenge);
    }
  }

  private registerForRecheck(state: MessageState): true {
    const { connection, route, operationAuth } = state;
    const accessCheck =
      (connection?.accessCheckOf(route) as RouteAccessCheck | undefined) ??
      new RouteAccessCheck(this.pipeline, operationAuth.caller, state);
    accessCheck.add(state);
    accessCheck.onTooManyObjects = (error) => connection?.close(error);
    connection?.addAccessCheck(route, accessCheck);
    return true;
  }
}
