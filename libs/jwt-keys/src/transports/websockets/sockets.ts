import { type ExecutionContext, Injectable } from '@nestjs/common';
import { RouteAccessCheck } from '../../connections/access-check.js';
import { CallState } from '../../connections/call-state.js';
import { Callers } from '../../connections/callers.js';
import { logUnexpected } from '../../connections/live-connection.js';
import { type Caller, OperationAuth } from '../../connections/operation-auth.js';
import { PermissionDenied } from '../../errors/refusals.js';
import { type CallRunner, Pipeline } from '../../pipeline/pipeline.js';
import { routeOf } from '../../pipeline/route.js';
import { stateOf } from '../../request/contexts.js';
import type { StageSet } from '../../request/stages.js';
import { gatewayContextOf } from '../../third-party/websockets-binding.js';
import { type GatewayPlan, runGuards } from './gateway-plan.js';
import { SocketRechecks } from './socket-rechecks.js';
import {
  disconnect,
  isKnownClient,
  type PendingSocket,
  type SocketClient,
} from './socket-servers.js';

/** One client, and the gateways that have accepted it. Several gateways may share a server. */
export interface Connection {
  readonly caller: Caller;
  readonly handshake: OperationAuth;
  /** The check that the handshake passed for each gateway. */
  readonly handshakeChecks: Map<GatewayPlan, RouteAccessCheck>;
  /** This settles when the latest message has been allowed or rejected. */
  queue: Promise<unknown>;
}

/** Checks each socket's handshake, and runs the pipeline for the guards of a gateway. */
@Injectable()
export class Sockets implements CallRunner {
  readonly #socketConnections = new WeakMap<object, Connection>();

  constructor(
    private readonly pipeline: Pipeline,
    private readonly callers: Callers,
    private readonly rechecks: SocketRechecks,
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
      if (isKnownClient(client)) this.rechecks.track(client, request, connection?.caller);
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
    this.rechecks.track(client, request, caller).addAccessCheck(plan, accessCheck);
    return true;
  }

  /** Returns `undefined` for a client whose handshake was not checked. */
  find(client: object): Connection | undefined {
    return this.#socketConnections.get(client);
  }

  run(context: ExecutionContext, wanted: StageSet): true | Promise<true> {
    const state = stateOf(context);
    if (!(state instanceof CallState)) {
      throw new Error(
        `${context.getClass().name}.${context.getHandler().name} was called for a socket whose ` +
          'handshake was not checked, so the call is denied.',
      );
    }
    routeOf(state).plan.stages.throttles.useContext(state, context);
    const outcome = this.pipeline.admit(state, wanted);
    const register = (): true =>
      this.rechecks.register(state, this.rechecks.takesClient(routeOf(state)));
    return outcome === true ? register() : outcome.then(register);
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
}
