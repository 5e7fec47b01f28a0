import {
  type CanActivate,
  type ExecutionContext,
  Injectable,
  type WsMessageHandler,
} from '@nestjs/common';
import { isObservable } from 'rxjs';
import type { Awaitable } from '../../async/awaitable.js';
import { RouteAccessCheck } from '../../connections/access-check.js';
import { CallState } from '../../connections/call-state.js';
import { Callers } from '../../connections/callers.js';
import { type LiveConnection, logUnexpected } from '../../connections/live-connection.js';
import { LiveConnections } from '../../connections/live-connections.js';
import { type Caller, OperationAuth } from '../../connections/operation-auth.js';
import { PermissionDenied, Refusal, Throttled, Unavailable } from '../../errors/refusals.js';
import { type CallRunner, Pipeline } from '../../pipeline/pipeline.js';
import { type Route, routeOf } from '../../pipeline/route.js';
import { stateOf } from '../../request/contexts.js';
import { hasAnyStage, hasStage, Stage, type StageSet } from '../../request/stages.js';
import type { NestModuleNode } from '../../third-party/nest-components.js';
import { gatewayContextOf, patternOf } from '../../third-party/websockets-binding.js';
import { filterFor } from '../../third-party/websockets-enhancers.js';
import { parametersOf } from '../../third-party/websockets-metadata.js';
import {
  disconnect,
  emitError,
  guardOutput,
  isKnownClient,
  isOpen,
  onClose,
  type PendingSocket,
  roomCountOf,
  sendingError,
  type SocketClient,
} from './socket-servers.js';

/** One message handler of a gateway. */
export interface MessagePlan {
  readonly pattern: unknown;
  readonly route: Route;
}

/** Everything that start-up has resolved for one gateway. */
export interface GatewayPlan {
  readonly module: NestModuleNode;
  /** Whether any stage is enforced on its handshake or on one of its messages. */
  readonly isGuarded: boolean;
  readonly handshake: Route;
  /** The message handlers, in the order in which Nest binds them. */
  readonly messages: readonly MessagePlan[];
  /** The library's guards that are global. */
  readonly globalGuards: readonly CanActivate[];
  readonly handshakeGuards: readonly CanActivate[];
}

/** One client, and the gateways that have accepted it. Several gateways may share a server. */
interface Connection {
  readonly caller: Caller;
  readonly handshake: OperationAuth;
  /** The check that the handshake passed for each gateway. */
  readonly handshakeChecks: Map<GatewayPlan, RouteAccessCheck>;
  /** This settles when the latest message has been allowed or rejected. */
  queue: Promise<unknown>;
}

/**
 * Checks a socket's handshake and each of its messages, and registers those checks to be repeated.
 */
@Injectable()
export class Sockets implements CallRunner {
  readonly #socketConnections = new WeakMap<object, Connection>();
  readonly #takesClient = new Map<Route, boolean>();
  readonly #live = new WeakMap<object, LiveConnection>();

  constructor(
    private readonly pipeline: Pipeline,
    private readonly callers: Callers,
    private readonly connections: LiveConnections,
  ) {}

  /** Checks a handshake with the gateway's own policies. Throws if they reject it. */
  async admit(plan: GatewayPlan, pending: PendingSocket): Promise<void> {
    const { holder, response } = pending;
    try {
      const connection = this.#socketConnections.get(holder) ?? this.connectionOf(pending);
      this.#socketConnections.set(holder, connection);
      const call = { route: plan.handshake, isSafe: true, response, isUpgrade: Boolean(response) };
      const state = new CallState(connection.handshake, { transport: 'ws', ...call });
      await runGuards(
        plan.handshakeGuards,
        gatewayContextOf(state.route, [holder, undefined, undefined, state, 'connection']),
      );
      connection.handshakeChecks.set(
        plan,
        RouteAccessCheck.of(this.pipeline, connection.caller, state),
      );
    } catch (error) {
      logUnexpected(error);
      throw error;
    }
  }

  /**
   * Starts tracking a client that has connected. If its handshake did not pass, this disconnects
   * the client and returns `false`.
   */
  open(plan: GatewayPlan | undefined, given: object, request: unknown): boolean {
    const client = given as SocketClient;
    const connection =
      this.#socketConnections.get(client) ?? this.#socketConnections.get(request as object);
    if (plan?.isGuarded === false) {
      // `AuthGuard('jwt')` may still guard its messages.
      if (isKnownClient(client)) this.liveConnectionOf(client, request, connection?.caller);
      return true;
    }
    const accessCheck = plan && connection?.handshakeChecks.get(plan);
    if (connection === undefined || accessCheck === undefined) {
      disconnect(client, new PermissionDenied());
      return false;
    }
    const { caller } = connection;
    if (caller.holder !== client) client.user = (caller.holder as SocketClient).user;
    client.user ??= null;
    caller.holder = client;
    this.#socketConnections.set(client, connection);
    this.liveConnectionOf(client, request, caller).addAccessCheck(plan, accessCheck);
    return true;
  }

  /**
   * Wraps the client's message handlers, so that each first checks the socket and its own policies.
   */
  guardMessages(
    plan: GatewayPlan,
    client: object,
    handlers: WsMessageHandler[],
  ): WsMessageHandler[] {
    const connection = this.#socketConnections.get(client);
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
          if (hasSubscribed && hasAnyStage(state.passed)) this.registerForRecheck(state, true);
          return result;
        } finally {
          if (state.failure) this.afterRejection(plan, connection, state).catch(logUnexpected);
        }
      };
      // On Nest 11, socket.io's adapter lets a rejection here end the process.
      return { ...handler, callback: (data, ack) => callback(data, ack).catch(logUnexpected) };
    });
  }

  run(context: ExecutionContext, wanted: StageSet): true | Promise<true> {
    const state = stateOf(context);
    if (!(state instanceof CallState)) {
      throw new Error(
        `${context.getClass().name}.${context.getHandler().name} was called for a socket whose ` +
          'handshake was not checked, so it is refused.',
      );
    }
    routeOf(state).plan.stages.throttles.useContext(state, context);
    const outcome = this.pipeline.admit(state, wanted);
    const register = (): true => this.registerForRecheck(state, this.takesClient(routeOf(state)));
    return outcome === true ? register() : outcome.then(register);
  }

  /**
   * Registers a message's check to be repeated. Its credentials must stay valid. Its rules and objects
   * must keep passing only if its handler may have subscribed the socket to something.
   */
  private registerForRecheck(state: CallState, mayHaveSubscribed: boolean): true {
    const { caller } = state.operationAuth;
    const live = this.#live.get(caller.holder);
    if (live === undefined) return true;
    const accessCheck =
      (live.accessCheckOf(state.route) as RouteAccessCheck | undefined) ??
      new RouteAccessCheck(this.pipeline, caller, state);
    if (mayHaveSubscribed) accessCheck.add(state);
    else accessCheck.addCredentials(state);
    accessCheck.onTooManyObjects ??= (error) => live.close(error);
    live.addAccessCheck(state.route, accessCheck);
    return true;
  }

  /** Whether the handler gets the client, with which it could subscribe the socket to anything. */
  private takesClient(route: Route): boolean {
    const known = this.#takesClient.get(route);
    if (known !== undefined) return known;
    const { controller, methodName, declarations } = route.plan;
    const ownParameters = declarations.get('parameters').value.length;
    const { takesSocket, customParameters } = parametersOf(controller, methodName);
    // Another package's parameter decorator may return the client.
    const result = takesSocket || customParameters > ownParameters;
    this.#takesClient.set(route, result);
    return result;
  }

  private liveConnectionOf(
    client: SocketClient,
    request: unknown,
    caller?: Caller,
  ): LiveConnection {
    const known = this.#live.get(client);
    if (known !== undefined) return known;
    const close = (error: unknown): void => {
      emitError(client, error);
      disconnect(client, error);
    };
    const requests = [client, request, client.request, client.handshake];
    const live = this.connections.open({ caller, close }, requests);
    this.#live.set(client, live);
    guardOutput(client, () => live.maySend());
    if (isOpen(client)) onClose(client, () => live.stopChecking());
    else live.stopChecking();
    return live;
  }

  private connectionOf(pending: PendingSocket): Connection {
    const caller = this.callers.ofSocket(pending, pending.holder);
    return {
      caller,
      handshake: new OperationAuth(caller),
      handshakeChecks: new Map(),
      queue: Promise.resolve(),
    };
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
    const live = this.#live.get(connection.caller.holder);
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
    else await this.#live.get(client)?.recheck(state.operationAuth);
  }
}

function ignore(): void {}

/** Calls the guards instead of the pipeline, because a test may have overridden the guards. */
async function runGuards(guards: readonly CanActivate[], context: ExecutionContext): Promise<void> {
  for (const guard of guards) if (!(await guard.canActivate(context))) throw new PermissionDenied();
}

/** Whether checking a message checks its socket's credentials as well. */
function hasSameAuthenticators(route: Route, handshake: Route): boolean {
  if (!hasStage(route.plan.enforced, Stage.authentication)) return false;
  const [own, gateway] = [
    route.plan.stages.authentication.chain,
    handshake.plan.stages.authentication.chain,
  ];
  return own.length === gateway.length && own.every((one, index) => one === gateway[index]);
}
