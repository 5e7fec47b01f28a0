import type { AuthRequest } from '../request/auth-request.js';
import type { RequestState } from '../request/request-state.js';
import type { AuthUser } from '../users/user.js';

/** Is thrown at a rule that reads a part of the request that is not known. */
export class UnknownRequestPart extends Error {}

type Known = { readonly [K in keyof AuthRequest]?: AuthRequest[K] };

const PARTS = [
  'auth',
  'transport',
  'method',
  'isSafe',
  'headers',
  'query',
  'params',
  'cookies',
  'ip',
  'version',
  'route',
  'raw',
] as const;

/**
 * What rules get in place of a request when only some of it is known. It never makes up a value,
 * because a made-up `GET` or an empty list of headers could allow what a real request would not.
 */
export class PartialRequest implements AuthRequest {
  declare readonly auth: AuthRequest['auth'];
  declare readonly transport: AuthRequest['transport'];
  declare readonly method: AuthRequest['method'];
  declare readonly isSafe: AuthRequest['isSafe'];
  declare readonly headers: AuthRequest['headers'];
  declare readonly query: AuthRequest['query'];
  declare readonly params: AuthRequest['params'];
  declare readonly cookies: AuthRequest['cookies'];
  declare readonly ip: AuthRequest['ip'];
  declare readonly version: AuthRequest['version'];
  declare readonly route: AuthRequest['route'];
  declare readonly raw: AuthRequest['raw'];
  /** How often a rule has read an unknown part. A rule may catch the error, so it is also counted. */
  unknownReads = 0;
  lastUnknownPart = '';
  readonly #known: Known;

  private constructor(
    readonly user: AuthUser | null,
    known: Known,
  ) {
    this.#known = known;
    // The getters are its own, so that `{ ...request }` reads them and does not leave them out.
    for (const part of PARTS) {
      Object.defineProperty(this, part, { enumerable: true, get: () => this.read(part) });
    }
  }

  /** A user does not say which credentials were sent, and those may allow less than the user has. */
  static ofUser(user: AuthUser | null): PartialRequest {
    return new PartialRequest(user, user === null ? { auth: null } : {});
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

  private read<K extends keyof AuthRequest>(part: K): AuthRequest[K] {
    if (part in this.#known) return this.#known[part] as AuthRequest[K];
    this.unknownReads++;
    this.lastUnknownPart = part;
    throw new UnknownRequestPart(`\`request.${part}\` is not known for this caller.`);
  }
}
