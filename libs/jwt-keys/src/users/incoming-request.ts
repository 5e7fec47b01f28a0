import type { IncomingHttpHeaders } from 'node:http';

/**
 * The request that `findByClaims`, `verifyCredentials` and `jwt.validate` receive. It is the part of
 * an `AuthRequest` that is known before the user is.
 */
export interface IncomingRequest {
  /**
   * How the request reached the application. `ws` is a gateway, a subscription is `graphql`, and
   * `rpc` is any microservice other than gRPC. Another package's context has its own type here.
   */
  readonly transport: 'http' | 'graphql' | 'ws' | 'grpc' | 'rpc' | (string & {});
  /**
   * The HTTP method in upper case. HEAD is reported as `GET`, so that both are checked and counted
   * in the same way. A query, a subscription and a handshake are `GET` too. A mutation, a
   * message and a gRPC call are `POST`.
   */
  readonly method: string;
  /** The headers of the request, with their names in lower case. */
  readonly headers: Readonly<IncomingHttpHeaders>;
  /** The parameters of the URL's query string. */
  readonly query: Readonly<Record<string, unknown>>;
  /** The path's parameters, a GraphQL field's arguments, or a microservice's payload. */
  readonly params: Readonly<Record<string, unknown>>;
  /** The cookies of the request, by name. */
  readonly cookies: Readonly<Record<string, string | undefined>>;
  /** The client's address as `trustedProxies` finds it, or `'unknown'`. */
  readonly ip: string;
  /** The API version of the request, or `null` if it has none. */
  readonly version: string | null;
  /** The request of Express or Fastify. For a socket, it is the request of the handshake. */
  readonly raw: unknown;
}
