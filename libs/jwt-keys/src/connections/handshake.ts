import { parse as parseQuery } from 'node:querystring';
import { headerOf, type PlatformRequest } from '../request/auth-request.js';
import { HANDSHAKE_PAYLOAD, headerInPayload } from '../request/handshake-payload.js';
import { isNonEmptyString, isRecord } from '../type-guards.js';

/** The request and the payload with which a client opened a socket. */
export interface Handshake {
  readonly request: PlatformRequest & { readonly url?: string };
  /** socket.io's `auth`, or graphql-ws's `connectionParams`. */
  readonly payload?: unknown;
}

/**
 * Returns the handshake's request as authenticators should see it. The query is parsed. Browsers
 * cannot set `Authorization` on a socket, so credentials that were sent in another way are put in
 * that header. The original is not changed, because the namespaces of one socket.io connection
 * share one request and each have their own `auth`.
 */
export function handshakeRequest({ request, payload }: Handshake, scheme: string): PlatformRequest {
  const url = request.url ?? '';
  const query = parseQuery(url.includes('?') ? url.slice(url.indexOf('?') + 1) : '');
  const headers = { ...request.headers };
  const authorization = inPayload(payload, scheme) ?? inSubprotocols(request, scheme);
  if (authorization !== undefined) headers.authorization = authorization;
  // engine.io's JSONP is loaded as a script, by any site, and a script request has no `Origin`.
  if (query.EIO !== undefined && query.j !== undefined) headers['sec-fetch-site'] ??= 'cross-site';
  const own = (value: unknown): PropertyDescriptor => ({ value, writable: true });
  return Object.create(request, {
    headers: own(headers),
    query: own(query),
    user: own(null),
    [HANDSHAKE_PAYLOAD]: own(payload),
  }) as PlatformRequest;
}

/** Reads `token`, or else `authorization`. */
function inPayload(payload: unknown, scheme: string): string | undefined {
  if (!isRecord(payload)) return undefined;
  const { token } = payload;
  if (isNonEmptyString(token)) return token.includes(' ') ? token : `${scheme} ${token}`;
  return headerInPayload(payload, 'authorization');
}

/** Reads the token of `new WebSocket(url, ['bearer', token])`. A page can set no other header. */
function inSubprotocols(request: PlatformRequest, scheme: string): string | undefined {
  const offered = headerOf(request, 'sec-websocket-protocol')?.split(',') ?? [];
  const index = offered.findIndex((one) => one.trim().toLowerCase() === 'bearer');
  const token = index === -1 ? undefined : offered[index + 1]?.trim();
  return token ? `${scheme} ${token}` : undefined;
}
