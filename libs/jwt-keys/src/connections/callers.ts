import { Injectable } from '@nestjs/common';
import { andThen, isPromiseLike } from '../async/awaitable.js';
import type { Authenticator, AuthResult } from '../authentication/authenticator.js';
import { CrossSiteCheck } from '../authentication/cross-site.js';
import { JwtSources } from '../authentication/jwt-sources.js';
import { AuthenticationFailed } from '../errors/refusals.js';
import { ClientAddresses } from '../request/addresses.js';
import type { PlatformRequest } from '../request/auth-request.js';
import type { RequestState } from '../request/request-state.js';
import { TokenSettings } from '../tokens/token-settings.js';
import { type Handshake, handshakeRequest } from './handshake.js';
import type { AuthOutcome, Caller } from './operation-auth.js';

/** One call of one authenticator. */
interface AuthCall {
  readonly caller: Caller;
  readonly authenticator: Authenticator;
  readonly state: RequestState;
  readonly isLater: boolean;
}

/**
 * Authenticates the callers of sockets, streams and GraphQL batches, as each authenticator's
 * `longLivedOptions` say.
 */
@Injectable()
export class Callers {
  constructor(
    private readonly addresses: ClientAddresses,
    private readonly sources: JwtSources,
    private readonly crossSite: CrossSiteCheck,
    private readonly tokens: TokenSettings,
  ) {}

  ofRequest(request: PlatformRequest): Caller {
    return this.callerOf({ request, holder: request, isSocket: false, hasOwnAuthorization: true });
  }

  ofSocket(handshake: Handshake, holder: object): Caller {
    const request = handshakeRequest(handshake, this.sources.prefixes[0] ?? 'Bearer');
    const sent = handshake.request.headers.authorization;
    const hasOwnAuthorization = request.headers.authorization === sent;
    return this.callerOf({ request, holder, isSocket: true, hasOwnAuthorization });
  }

  /**
   * Makes the caller of an HTTP request that was allowed, and whose response stays open. The request
   * has one state for each route that it has passed.
   */
  ofStream(state: RequestState, ...later: RequestState[]): Caller {
    // Rechecks get a view of the request, so that they leave the handler's own session alone.
    const view = Object.create(state.raw) as PlatformRequest;
    const caller = this.callerOf({
      request: view,
      holder: state.raw,
      isSocket: false,
      hasOwnAuthorization: true,
    });
    for (const passed of [state, ...later]) {
      const authenticator = passed.authenticator as Authenticator | undefined;
      if (authenticator === undefined) continue;
      const result = passed.authResult as AuthResult;
      caller.results.set(authenticator, { result, at: this.tokens.clock() });
      caller.acceptedBy.add(authenticator);
      if (passed.token !== undefined) caller.tokens.set(authenticator, passed.token);
    }
    return caller;
  }

  private callerOf(
    given: Pick<Caller, 'request' | 'holder' | 'isSocket' | 'hasOwnAuthorization'>,
  ): Caller {
    const { addresses } = this;
    // A socket's address is read now, because a closed connection no longer has one.
    let ip = given.isSocket ? addresses.of(given.request) : undefined;
    const caller: Caller = {
      ...given,
      addresses,
      results: new Map(),
      tokens: new Map(),
      acceptedBy: new Set(),
      get ip(): string {
        return (ip ??= addresses.of(given.request));
      },
      authenticate: (authenticator, state, isLater) =>
        this.ask({ caller, authenticator, state, isLater }),
    };
    return caller;
  }

  private ask(call: AuthCall): AuthOutcome {
    const { caller, authenticator } = call;
    const first = caller.results.get(authenticator);
    if (first === undefined) return this.authenticateFully(call);
    return andThen(first.result, (earlier) => {
      if (!earlier) return this.authenticateFully(call);
      return andThen(this.authenticateAgain(call, earlier, first.at), (found) => {
        if (found) return found;
        // If the socket continued as anonymous, it would stay in the rooms that it joined as a
        // user.
        const reason = 'the credentials that the connection began with no longer belong to a user';
        throw new AuthenticationFailed(undefined, { reason });
      });
    });
  }

  private authenticateAgain(call: AuthCall, earlier: AuthResult, checkedAt: number): AuthOutcome {
    const { caller, authenticator, state, isLater } = call;
    if (isLater && authenticator.reauthenticate) {
      return authenticator.reauthenticate(state, earlier);
    }
    const options = authenticator.longLivedOptions;
    if (options?.cacheMs !== undefined) {
      const isFresh = this.tokens.clock() - checkedAt < options.cacheMs;
      if (!isFresh) {
        if (!isLater || !options.reloadSession) return this.authenticateFully(call);
        return reloadSession(caller).then(() => this.authenticateFully(call));
      }
      if (!isLater || !options.reloadUser) return earlier;
      return andThen(options.reloadUser(earlier.user), (user) =>
        user ? { ...earlier, user } : null,
      );
    }
    if (isLater && options?.reloadSession) {
      return reloadSession(caller).then(() => authenticator.authenticate(state));
    }
    // Each operation of a batch is checked, so a mutation after a query gets its cross-site check.
    return authenticator.authenticate(state);
  }

  private authenticateFully({ caller, authenticator, state }: AuthCall): AuthOutcome {
    const result = andThen(authenticator.authenticate(state), (found) => {
      // A browser that has been given a password sends it with every handshake, as it does a cookie.
      const isSentByBrowser = caller.isSocket && caller.hasOwnAuthorization;
      if (found && isSentByBrowser && authenticator.longLivedOptions?.browserSendsAuthorization) {
        this.crossSite.check(state);
      }
      return found;
    });
    caller.results.set(authenticator, { result, at: this.tokens.clock() });
    // A failure may be an outage, so it is not kept for the next operation.
    if (isPromiseLike(result)) result.then(undefined, () => caller.results.delete(authenticator));
    return result;
  }
}

interface WithSession {
  session?: { reload?(done: (error?: unknown) => void): void };
}

/** Reloads the request's session, which is a copy and would otherwise stay valid after a logout. */
function reloadSession({ request, holder, isSocket }: Caller): Promise<void> {
  const original = (isSocket ? request : holder) as WithSession;
  const { session } = original;
  return new Promise((resolve) => {
    const finish = (value: WithSession['session']): void => {
      Reflect.defineProperty(request, 'session', { value, configurable: true, writable: true });
      resolve();
    };
    if (typeof session?.reload !== 'function') return isSocket ? resolve() : finish(session);
    session.reload((error) => {
      // The error does not say whether the session is gone or the store is down, so both end the
      // login.
      if (error) return finish(undefined);
      if (isSocket) return resolve();
      // `reload` has replaced the request's session. A stream's handler may have unsaved changes.
      const reloaded = original.session;
      original.session = session;
      finish(reloaded);
    });
  });
}
