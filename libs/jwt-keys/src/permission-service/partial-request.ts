import type { AuthRequest } from '../request/auth-request.js';
import type { RequestState } from '../request/request-state.js';
import type { AuthUser } from '../users/user.js';

/** Is thrown at a rule that reads a part of the request that is not known. */
export class UnknownRequestPart extends Error {}

type Known = { readonly [K in keyof AuthRequest]?: AuthRequest[K] };

/**
 * What rules get in place of a request when only some of it is known. It never makes up a value,
 * because a made-up `GET` or an empty list of headers could allow what a real request would not.
 */
export class PartialRequest implements AuthRequest {
  /** How often a rule has read an unknown part. A rule may catch the error, so it is also counted. */
  unknownReads = 0;
  lastUnknownPart = '';
  readonly #known: Known;

  private constructor(
    readonly user: AuthUser | null,
    known: Known,
  ) {
    this.#known = known;
  }

  static ofUser(user: AuthUser | null): PartialRequest {
    return new PartialRequest(user, { auth: null });
  }

  /**
   * Describes a socket or a GraphQL request. Many calls share such an object, and `state` may
   * belong to any of them, such as a query that was sent in one batch with a mutation.
   * `pendingUser` is given if `state` is still being authenticated.
   */
  static ofConnection(state: RequestState, pendingUser?: AuthUser | null): PartialRequest {
    const { transport, headers, query, cookies, ip, raw, user, auth } = state;
    const shared = { transport, headers, query, cookies, ip, raw };
    if (pendingUser !== undefined) return new PartialRequest(pendingUser, shared);
    const request = new PartialRequest(user, { ...shared, auth });
    // `HasScope` finds the JWT through the state.
    state.attachTo(request);
    return request;
  }

  get auth(): unknown {
    return this.read('auth');
  }

  get transport(): AuthRequest['transport'] {
    return this.read('transport');
  }

  get method(): string {
    return this.read('method');
  }

  get isSafe(): boolean {
    return this.read('isSafe');
  }

  get headers(): AuthRequest['headers'] {
    return this.read('headers');
  }

  get query(): AuthRequest['query'] {
    return this.read('query');
  }

  get params(): AuthRequest['params'] {
    return this.read('params');
  }

  get cookies(): AuthRequest['cookies'] {
    return this.read('cookies');
  }

  get ip(): string {
    return this.read('ip');
  }

  get version(): string | null {
    return this.read('version');
  }

  get route(): AuthRequest['route'] {
    return this.read('route');
  }

  get raw(): unknown {
    return this.read('raw');
  }

  private read<K extends keyof AuthRequest>(part: K): AuthRequest[K] {
    if (part in this.#known) return this.#known[part] as AuthRequest[K];
    this.unknownReads++;
    this.lastUnknownPart = part;
    throw new UnknownRequestPart(`\`request.${part}\` is not known for this caller.`);
  }
}
