import { type ExecutionContext, Injectable, type WsMessageHandler } from '@nestjs/common';
import { isObservable } from 'rxjs';
import type { Awaitable } from '../../async/awaitable.js';
import { CallState } from '../../connections/call-state.js';
import { logUnexpected } from '../../connections/live-connection.js';
import { OperationAuth } from '../../connections/operation-auth.js';
import { Refusal, Throttled, Unavailable } from '../../errors/refusals.js';
import { type Route, routeOf } from '../../pipeline/route.js';
import { stateOf } from '../../request/contexts.js';
import { hasAnyStage, hasStage, Stage } from '../../request/stages.js';
import { gatewayContextOf, patternOf } from '../../third-party/websockets-binding.js';
import { filterFor } from '../../third-party/websockets-enhancers.js';
import { type GatewayPlan, runGuards } from './gateway-plan.js';
import { SocketRechecks } from './socket-rechecks.js';
import {
  disconnect,
  emitError,
  isOpen,
  roomCountOf,
  sendingError,
  type SocketClient,
} from './socket-servers.js';
import { type Connection, Sockets } from './sockets.js';

/** Checks each message of a socket before Nest sees it, and sends the error if it is rejected. */
@Injectable()
export class SocketMessages {
  constructor(
    private readonly sockets: Sockets,
    private readonly rechecks: SocketRechecks,
  ) {}

  /**
   * Wraps the client's message handlers, so that each first checks the socket and its own policies.
   */
  guardMessages(
    plan: GatewayPlan,
    client: object,
    handlers: WsMessageHandler[],
  ): WsMessageHandler[] {
    const connection = this.sockets.find(client);
    if (!plan.isGuarded || connection === undefined) return handlers;
    return handlers.map((handler, index) => {
      const { route, pattern } = plan.messages[index] ?? {};
      const callback = async (data: unknown, ack: unknown): Promise<unknown> => {
        if (route === undefined || pattern !== handler.message) {
          throw new Error(`The message '${handler.message}' had no handler at start-up.`);
        }
        const state = new CallState(new OperationAuth(connection.caller), {
          transport: 'ws',
          route,
          isSafe: false,
        });
        const context = gatewayContextOf(route, [client, data, ack, state, pattern]);
        // The checks run concurrently, but handlers still start in the order of their messages.
        const checked = Promise.all([this.check(plan, connection, context), connection.queue]);
        // The queue must not hold the results, or each result would keep all earlier ones in
        // memory.
        connection.queue = checked.then(ignore, ignore);
        try {
          if (!(await checked)[0]) return undefined;
          const rooms = roomCountOf(client);
          const result: unknown = await handler.callback(data, ack, state);
          const hasSubscribed = isObservable(result) || roomCountOf(client) > rooms;
          if (hasSubscribed && hasAnyStage(state.passed)) this.rechecks.register(state, true);
          return result;
        } finally {
          if (state.failure) this.afterRejection(plan, connection, state).catch(logUnexpected);
        }
      };
      // On Nest 11, socket.io's adapter lets a rejection here end the process.
      return { ...handler, callback: (data, ack) => callback(data, ack).catch(logUnexpected) };
    });
  }

  /**
   * Returns whether a message may go on to Nest. If it may not, the client has been sent the error.
   */
  private async check(
    plan: GatewayPlan,
    connection: Connection,
    context: ExecutionContext,
  ): Promise<boolean> {
    const state = stateOf(context) as CallState;
    const route = routeOf(state);
    const live = this.rechecks.find(connection.caller.holder);
    // An outage may have just ended. Without a recheck, sending the reply would close the socket.
    if (live?.hasOutage) {
      await live.recheck(state.operationAuth);
      if (live.isClosed) return false;
    }
    // The socket's credentials must still be valid, even if the handler is public or has its own
    // authenticators.
    let isCheckingSocket = !hasSameAuthenticators(route, plan.handshake);
    try {
      if (isCheckingSocket) {
        await connection.handshakeChecks.get(plan)?.reauthenticate(state.operationAuth);
      }
      isCheckingSocket = false;
      await runGuards(plan.globalGuards, context);
      return true;
    } catch (error) {
      await this.sendError(plan, error, context);
      if (isCheckingSocket && !(error instanceof Unavailable)) {
        disconnect(context.getArgByIndex(0), error);
      }
      return false;
    }
  }

  private async sendError(
    plan: GatewayPlan,
    error: unknown,
    context: ExecutionContext,
  ): Promise<void> {
    const state = stateOf(context) as CallState;
    // This tells the filter that the error came from the pipeline, which has already logged it.
    if (error instanceof Refusal) state.failure ??= error;
    const filter = filterFor(error, routeOf(state), plan.module);
    const client = context.getArgByIndex<SocketClient>(0);
    if (filter !== undefined) {
      return sendingError(client, () => filter.catch(error, context) as Awaitable<void>);
    }
    logUnexpected(error);
    emitError(client, error, patternOf(context));
  }

  /**
   * Rechecks the socket after a rejected message, because its handshake may no longer pass either.
   */
  private async afterRejection(
    plan: GatewayPlan,
    connection: Connection,
    state: CallState,
  ): Promise<void> {
    const { failure, stage } = state;
    const client = connection.caller.holder as SocketClient;
    if (!(failure instanceof Refusal) || !isOpen(client)) return;
    if (failure instanceof Unavailable || failure instanceof Throttled) return;
    const socketCredentialsFailed =
      stage === 'authentication' && hasSameAuthenticators(routeOf(state), plan.handshake);
    if (socketCredentialsFailed) disconnect(client, failure);
    else await this.rechecks.find(client)?.recheck(state.operationAuth);
  }
}

function ignore(): void {}

/** Whether checking a message checks its socket's credentials as well. */
function hasSameAuthenticators(route: Route, handshake: Route): boolean {
  if (!hasStage(route.plan.enforced, Stage.authentication)) return false;
  const [own, gateway] = [
    route.plan.stages.authentication.chain,
    handshake.plan.stages.authentication.chain,
  ];
  return own.length === gateway.length && own.every((one, index) => one === gateway[index]);
}
