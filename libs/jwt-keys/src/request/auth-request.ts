import { isUtf8 } from 'node:buffer';
import type { IncomingHttpHeaders } from 'node:http';
import type { Type } from '@nestjs/common';
import type { IncomingRequest } from '../users/incoming-request.js';
import type { AnyUser, AuthUser } from '../users/user.js';

/** Describes the handler that a request is going to. */
export interface RouteInfo {
  /** Names the handler, in the form `Controller.method`. */
  readonly name: string;
  /** Pass `controller` and `handler` to Nest's `Reflector` to read your own metadata. */
  readonly controller: Type;
  /** This method handles the request. Pass it to Nest's `Reflector` to read your own metadata. */
  readonly handler: (...args: never[]) => unknown;
  /** Holds the scope that `@ThrottleScope` has set, if any. */
  readonly throttleScope: string | undefined;
}

/**
 * Says how a request reached the application. `ws` is a gateway, and a subscription is `graphql`.
 */
export type Transport = IncomingRequest['transport'];

/**
 * Authenticators, permissions and throttles receive this request. It has the same shape on every
 * platform and transport.
 */
export interface AuthRequest<U extends AnyUser = AuthUser> extends IncomingRequest {
  /** Says whether the request only reads, as GET, HEAD and OPTIONS do. */
  readonly isSafe: boolean;
  /**
   * Holds the user who sent the request. It is `null` for an anonymous request, and until
   * authentication has run.
   */
  readonly user: U | null;
  /** Holds what the authenticator read from the credentials, such as the claims of a JWT. */
  readonly auth: unknown;
  /** Describes the handler that the request is for, so that a policy can read its metadata. */
  readonly route: RouteInfo;
}

/** The part of Express's and Fastify's requests that the library reads. */
export interface PlatformRequest {
  readonly method?: string;
  readonly headers: IncomingHttpHeaders;
  readonly query?: unknown;
  readonly params?: unknown;
  readonly body?: unknown;
  readonly protocol?: string;
  readonly socket?: { readonly remoteAddress?: string };
}

/** Returns a header as one string. Repeated headers are joined as Node joins them. */
export function headerOf(request: Pick<AuthRequest, 'headers'>, name: string): string | undefined {
  const value = request.headers[name];
  return Array.isArray(value) ? value.join(', ') : value;
}

/** Returns a header decoded as UTF-8, which most clients send. Node decodes headers as Latin-1. */
export function utf8HeaderOf(
  request: Pick<AuthRequest, 'headers'>,
  name: string,
): string | undefined {
  const value = headerOf(request, name);
  const bytes = Buffer.from(value ?? '', 'latin1');
  const isFromBytes = bytes.toString('latin1') === value;
  return isFromBytes && isUtf8(bytes) ? bytes.toString() : value;
}

/** Returns a query parameter as a string. If it is repeated, the last value counts. */
export function queryOf(request: AuthRequest, name: string): string | undefined {
  const value = Object.hasOwn(request.query, name) ? request.query[name] : undefined;
  const last: unknown = Array.isArray(value) ? value.at(-1) : value;
  if (last === undefined) return undefined;
  // A query parser turns `a[b]=c` into an object. It counts as present, but matches nothing.
  return typeof last === 'string' ? last : '';
}

/** The characters of a header's name, an authentication scheme or a cookie's name. */
export const HTTP_TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
