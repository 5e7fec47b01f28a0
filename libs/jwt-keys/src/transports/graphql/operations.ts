import { type ExecutionContext, Injectable } from '@nestjs/common';
import { CallState } from '../../connections/call-state.js';
import { Callers } from '../../connections/callers.js';
import { type Caller, OperationAuth } from '../../connections/operation-auth.js';
import { type CallRunner, Pipeline } from '../../pipeline/pipeline.js';
import { RouteTable } from '../../pipeline/route-table.js';
import type { Route } from '../../pipeline/route.js';
import type { PlatformRequest } from '../../request/auth-request.js';
import type { PlatformResponse, RequestState } from '../../request/request-state.js';
import type { StageSet } from '../../request/stages.js';
import {
  type FieldCall,
  fieldCallOf,
  findNearest,
} from '../../third-party/graphql-resolver-arguments.js';
import { connectionOf } from '../../third-party/graphql-ws-context.js';
import { isRecord } from '../../type-guards.js';

/** The state of each field that a guard has seen, by the `key` of its call. */
export const fieldStates = new WeakMap<object, RequestState>();

/** Runs the pipeline for GraphQL fields. */
@Injectable()
export class Operations implements CallRunner {
  readonly #callers = new WeakMap<object, Caller>();
  readonly #operationAuths = {
    safe: new WeakMap<Caller, OperationAuth>(),
    unsafe: new WeakMap<Caller, OperationAuth>(),
  };

  constructor(
    private readonly pipeline: Pipeline,
    private readonly routes: RouteTable,
    private readonly callers: Callers,
  ) {}

  run(context: ExecutionContext, wanted: StageSet): true | Promise<true> {
    const route = this.routes.get(context.getClass(), context.getHandler());
    const call = fieldCallOf(context.getArgs());
    const known = fieldStates.get(call.key);
    const state = known?.route === route ? known : this.createState(route, call);
    route.plan.stages.throttles.useContext(state, context);
    const throwFormatted = route.plan.traits?.throwFormatted;
    if (throwFormatted === undefined) return this.pipeline.admit(state, wanted);
    try {
      const outcome = this.pipeline.admit(state, wanted);
      return outcome === true || outcome.catch(throwFormatted);
    } catch (error) {
      return throwFormatted(error);
    }
  }

  /** Creates the state of one field, which shares the authentication of its operation. */
  private createState(route: Route, call: FieldCall): CallState {
    const { key, args, context, info } = call;
    // A schema can lead from a query to its Mutation type.
    const isSafe =
      info.operation.operation !== 'mutation' && info.parentType !== info.schema.getMutationType();
    const parentState = findNearest(fieldStates, call);
    const operationAuth =
      parentState instanceof CallState && parentState.isSafe === isSafe
        ? parentState.operationAuth
        : this.operationAuthOf(this.callerOf(context), isSafe);
    const response = operationAuth.caller.isSocket ? undefined : responseOf(context);
    const state = new CallState(operationAuth, {
      transport: 'graphql',
      route,
      isSafe,
      params: args,
      response,
    });
    fieldStates.set(key, state);
    return state;
  }

  /**
   * All root fields of an HTTP request share one authentication. On a socket, only the fields that
   * start together share one.
   */
  private operationAuthOf(caller: Caller, isSafe: boolean): OperationAuth {
    const operationAuths = isSafe ? this.#operationAuths.safe : this.#operationAuths.unsafe;
    const known = operationAuths.get(caller);
    if (known !== undefined) return known;
    const operationAuth = new OperationAuth(caller);
    operationAuths.set(caller, operationAuth);
    if (caller.isSocket) setImmediate(() => operationAuths.delete(caller));
    return operationAuth;
  }

  /** Throws if the context has no request of its own. */
  private callerOf(context: FieldCall['context']): Caller {
    const holder = context?.req ?? context?.request;
    const connection = connectionOf(context);
    const request = connection?.extra?.request ?? (holder as PlatformRequest | undefined);
    if (!isRecord(request?.headers)) {
      throw new Error(
        'The GraphQL context has no request, so the operation is denied. Keep `req` in the ' +
          "object that GraphQLModule's `context` returns.",
      );
    }
    // An application's `context` may return the handshake's request without its connection.
    const isSocket =
      connection !== undefined || (request as { upgrade?: unknown }).upgrade === true;
    if (!isSocket && (request as { res?: { writableEnded?: boolean } }).res?.writableEnded) {
      throw new Error(
        'The GraphQL context holds a request whose response was already sent, so the operation is denied. ' +
          "GraphQLModule's `context` must return a new object each time.",
      );
    }
    const caller =
      this.#callers.get(request) ??
      (isSocket
        ? this.callers.ofSocket(
            { request, payload: connection?.connectionParams },
            holder ?? request,
          )
        : this.callers.ofRequest(request));
    this.#callers.set(request, caller);
    return caller;
  }
}

/**
 * Finds the response. Express's request links to it, but Fastify's reply is there only if `context`
 * returns it.
 */
function responseOf(context: FieldCall['context']): PlatformResponse | undefined {
  const candidates = [context?.res, context?.reply, (context?.req as { res?: unknown })?.res];
  return (candidates as (PlatformResponse | undefined)[]).find(
    (one) => typeof one?.header === 'function' && typeof one.getHeader === 'function',
  );
}
