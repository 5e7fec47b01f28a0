import { Injectable } from '@nestjs/common';
import { RouteAccessCheck } from '../../connections/access-check.js';
import type { CallState } from '../../connections/call-state.js';
import type { LiveConnection } from '../../connections/live-connection.js';
import { LiveConnections } from '../../connections/live-connections.js';
import type { Caller } from '../../connections/operation-auth.js';
import { Pipeline } from '../../pipeline/pipeline.js';
import type { Route } from '../../pipeline/route.js';
import { parametersOf } from '../../third-party/websockets-metadata.js';
import {
  disconnect,
  emitError,
  guardOutput,
  isOpen,
  onClose,
  type SocketClient,
} from './socket-servers.js';

/** Keeps the `LiveConnection` of each socket, and gives it the checks that must be repeated. */
@Injectable()
export class SocketRechecks {
  readonly #takesClient = new Map<Route, boolean>();
  readonly #live = new WeakMap<object, LiveConnection>();

  constructor(
    private readonly pipeline: Pipeline,
    private readonly connections: LiveConnections,
  ) {}

  find(client: object): LiveConnection | undefined {
    return this.#live.get(client);
  }

  /**
   * Registers a message's check to be repeated. Its credentials must stay valid. Its rules and objects
   * must keep passing only if its handler may have subscribed the socket to something.
   */
  register(state: CallState, mayHaveSubscribed: boolean): true {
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
  takesClient(route: Route): boolean {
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

  /** Starts tracking a client, unless another gateway on its server has done that. */
  track(client: SocketClient, request: unknown, caller?: Caller): LiveConnection {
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
}
