import type { IncomingHttpHeaders } from 'node:http';

/**
 * `findByClaims`, `verifyCredentials` and `jwt.validate` receive this request. It is the part of an
 * `AuthRequest` that is known before the user is.
 */
export interface IncomingRequest {
  /**
   * Says how the request reached the application. `ws` is a gateway, a subscription is `graphql`,
   * and `rpc` is any microservice other than gRPC. Another package's context has its own type here.
   */
  readonly transport: 'http' | 'graphql' | 'ws' | 'grpc' | 'rpc' | (string & {});
  /**
   * Gives the HTTP method in upper case. HEAD is reported as `GET`, so that both are checked and
   * counted in the same way. A query, a subscription and a handshake are `GET` too. A mutation, a
   * message and a gRPC call are `POST`.
   */
  readonly method: string;
  /** Holds the headers of the request, with their names in lower case. */
  readonly headers: Readonly<IncomingHttpHeaders>;
  /** Holds the parameters of the URL's query string. */
  readonly query: Readonly<Record<string, unknown>>;
  /** Holds the path's parameters, a GraphQL field's arguments, or a microservice's payload. */
  readonly params: Readonly<Record<string, unknown>>;
  /** Holds the cookies of the request, by name. */
  readonly cookies: Readonly<Record<string, string | undefined>>;
  /**
   * Gives the client's IP address, or `'unknown'`. Behind a proxy, set `trustedProxies` to get the
   * right address.
   */
  readonly ip: string;
  /** Gives the API version of the request, or `null` if it has none. */
  readonly version: string | null;
  /**
   * Holds the original request of Express or Fastify. For a socket, it is the request of the
   * handshake.
   */
  readonly raw: unknown;
}
