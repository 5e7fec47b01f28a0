import { STATUS_CODES, validateHeaderValue } from 'node:http';
import { HttpException } from '@nestjs/common';
import type { Handshake } from '../../connections/handshake.js';
import { messageError } from '../../decisions/transport-errors.js';
import type { PlatformResponse } from '../../request/request-state.js';
import {
  filterOutgoingEvents,
  isIoServer,
  skipsMiddlewareOnRecovery,
} from '../../third-party/socket-io-server.js';
import {
  beforeEachSend,
  interceptUpgrades,
  isWsServer,
  type WsServer,
} from '../../third-party/ws-server.js';

/** A socket whose handshake has not been accepted yet. */
export interface PendingSocket extends Handshake {
  /**
   * The object that the server's `connection` event will pass: socket.io's socket, or ws's request.
   */
  readonly holder: object;
  /** Collects the headers of a rejection, if the rejection will be an HTTP response. */
  readonly response?: PlatformResponse;
}

/** Resolves if the socket may connect, and otherwise rejects with the error for the client. */
export type Admit = (pending: PendingSocket) => Promise<void>;

/** A client of socket.io or of ws. */
export interface SocketClient {
  user?: unknown;
  readonly connected?: boolean;
  readonly readyState?: number;
  once(event: string, listener: () => void): unknown;
  emit(event: string, data: unknown): unknown;
  send(data: string, ...rest: unknown[]): unknown;
  /**
   * Only socket.io has these: the request, a summary of it, and the connection that namespaces
   * share.
   */
  readonly request?: object;
  readonly handshake?: object;
  readonly conn?: { close(): unknown };
  readonly rooms?: ReadonlySet<string>;
  use?(middleware: (event: unknown[], next: () => void) => void): unknown;
  onAnyOutgoing?(listener: () => void): unknown;
  disconnect?(): unknown;
  close?(code: number, reason: string): unknown;
}

/**
 * Calls `admit` for each handshake of a socket.io or ws server. If that is not possible, it returns
 * the reason.
 */
export function guardHandshakes(server: object, admit: Admit): string | undefined {
  if (isWsServer(server)) {
    guardWs(server, admit);
    return undefined;
  }
  if (!isIoServer(server)) {
    return (
      'its WebSocket adapter serves neither socket.io nor ws, so its handshake cannot be checked. ' +
      "Use IoAdapter or WsAdapter. `contexts: { ws: 'allow' }` turns off all checks, for every gateway."
    );
  }
  server.use((socket, next) => {
    admit({ request: socket.request, payload: socket.handshake.auth, holder: socket }).then(
      () => next(),
      (error: unknown) => {
        const data = messageError(error);
        next(Object.assign(new Error(data.message), { data }));
      },
    );
  });
  if (!skipsMiddlewareOnRecovery(server)) return undefined;
  return (
    'socket.io would reconnect its sockets without checking them. Set ' +
    '`connectionStateRecovery: { skipMiddlewares: false }`.'
  );
}

/** Checks before the upgrade, so that a rejected socket is never among the server's `clients`. */
function guardWs(server: WsServer, admit: Admit): void {
  interceptUpgrades(server, (request) => {
    const headers = new Map([['content-type', 'application/json; charset=utf-8']]);
    const response: PlatformResponse = {
      header(name, value) {
        validateHeaderValue(name, String(value));
        headers.set(name, String(value));
      },
      getHeader: (name) => headers.get(name),
    };
    return admit({ request, holder: request, response }).then(
      () => undefined,
      (error: unknown) => rawHttpResponse(error, headers),
    );
  });
}

function rawHttpResponse(error: unknown, headers: Map<string, string>): string {
  const { statusCode, message } = messageError(error);
  const given = error instanceof HttpException ? error.getResponse() : undefined;
  const body = JSON.stringify(typeof given === 'object' ? given : { statusCode, message });
  return [
    `HTTP/1.1 ${statusCode} ${STATUS_CODES[statusCode] ?? 'Refused'}`,
    ...[...headers].map(([name, value]) => `${name}: ${value}`),
    `content-length: ${Buffer.byteLength(body)}`,
    'connection: close',
    '',
    body,
  ].join('\r\n');
}

function isIo(client: SocketClient): boolean {
  return typeof client.disconnect === 'function';
}

/** Whether it is a client of socket.io or of ws, and not of another adapter. */
export function isKnownClient(client: SocketClient): boolean {
  const isWs = typeof client.send === 'function' && typeof client.readyState === 'number';
  return typeof client.once === 'function' && (isIo(client) || isWs);
}

export function isOpen(client: SocketClient): boolean {
  return isIo(client) ? client.connected === true : client.readyState === 1;
}

export function onClose(client: SocketClient, listener: () => void): void {
  client.once(isIo(client) ? 'disconnect' : 'close', listener);
}

/** The clients that are being sent an error. An error is allowed even when data is not. */
const gettingError = new WeakSet<SocketClient>();
/**
 * The clients that were disconnected. socket.io keeps writing to such a socket for as long as its
 * client keeps the connection open.
 */
const disconnected = new WeakSet<SocketClient>();

/** Calls `send`, and lets everything that it sends synchronously bypass `guardOutput`. */
export function sendingError<T>(client: SocketClient, send: () => T): T {
  const isNested = gettingError.has(client);
  gettingError.add(client);
  try {
    return send();
  } finally {
    if (!isNested) gettingError.delete(client);
  }
}

/** Calls `maySend` before each event that is sent to the client, including broadcasts. */
export function guardOutput(client: SocketClient, maySend: () => boolean): void {
  const isAllowed = (): boolean =>
    gettingError.has(client) || (!disconnected.has(client) && maySend());
  // If it may not send, `maySend` has closed the socket. Then ws drops the data and calls the
  // callback.
  if (!isIo(client)) return beforeEachSend(client, isAllowed);
  filterOutgoingEvents(client, isAllowed);
  // An acknowledgement is not an outgoing event. It is the last argument of an incoming one.
  client.use?.((event, next) => {
    const ack = event.at(-1);
    if (typeof ack === 'function') {
      event[event.length - 1] = (...args: unknown[]): unknown => isAllowed() && ack(...args);
    }
    next();
  });
}

/** How many rooms a socket.io client is in. ws has no rooms. */
export function roomCountOf(client: object): number {
  return isIo(client as SocketClient) ? ((client as SocketClient).rooms?.size ?? 0) : 0;
}

/** Sends Nest's `exception` event. `pattern` names the message that caused the error. */
export function emitError(client: SocketClient, error: unknown, pattern?: unknown): void {
  if (!isOpen(client)) return;
  const data = { ...messageError(error), ...(pattern !== undefined && { cause: { pattern } }) };
  sendingError(client, () =>
    isIo(client)
      ? client.emit('exception', data)
      : client.send(JSON.stringify({ event: 'exception', data })),
  );
}

/**
 * Disconnects the client. With ws, the close code is 4000 plus the status, and the close reason is
 * the error code.
 */
export function disconnect(client: SocketClient, error: unknown): void {
  const { statusCode, code } = messageError(error);
  disconnected.add(client);
  if (isIo(client)) client.disconnect?.();
  // A close reason is limited to 123 bytes, and ws throws for a longer one.
  else client.close?.(4000 + statusCode, code.slice(0, 30));
}
