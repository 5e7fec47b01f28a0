import { Injectable, RequestMethod } from '@nestjs/common';
import { FailedAttempts } from '../authentication/failed-attempts.js';
import { ClientAddresses, normalizeAddress, UNKNOWN } from '../request/addresses.js';
import type { PlatformRequest } from '../request/auth-request.js';
import { RequestState } from '../request/request-state.js';
import { hasStage, Stage } from '../request/stages.js';
import { Stores } from '../stores/stores.js';
import { requestMethodOf } from '../third-party/nest-routes.js';
import type { Counter, Quota } from '../throttling/counter.js';
import { MissingTracker } from '../throttling/extended-counters.js';
import { isNonEmptyString, isRecord } from '../type-guards.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import { RouteTable } from './route-table.js';
import type { Route } from './route.js';

/** Says how much of a limit one caller has left. */
export interface ThrottleUsage {
  /** The caller may send this many requests in one window. */
  readonly limit: number;
  /** The caller may still send this many requests. It is 0 during a block. */
  readonly remaining: number;
  /** `remaining` grows after this many milliseconds. It is 0 if nothing has been counted. */
  readonly resetMs: number;
}

/**
 * Says whose count to read or clear: a user, an IP address as a string, or a request that has
 * passed the guard. For the scope `'failedAttempts'`, it may also be `{ login }` or `{ login, ip
 * }`.
 */
export type ThrottleCaller = object | string;

/** A counter, with a route that uses it and an HTTP method of that route. */
interface CounterUse {
  readonly counter: Counter;
  readonly route: Route;
  readonly method: string;
}

const FAILED_ATTEMPTS = 'failedAttempts';

/**
 * Reads and clears the counts of throttles, on every replica that shares the store.
 *
 * A scope is a key of `rates` or of `namedThrottles`, the `scope` of your own throttle, a handler
 * such as `'SongsController.search'`, or `'failedAttempts'` for wrong passwords.
 *
 * @example
 * ```ts
 * import { Controller, Get } from '@nestjs/common';
 * import { type AuthUser, CurrentUser, ThrottleService } from 'nestjs-jwt-keys';
 *
 * @Controller('quota')
 * export class QuotaController {
 *   constructor(private readonly throttles: ThrottleService) {}
 *
 *   @Get()
 *   uploads(@CurrentUser() user: AuthUser) {
 *     return this.throttles.usage('uploads', user);
 *   }
 * }
 * ```
 */
@Injectable()
export class ThrottleService {
  constructor(
    private readonly routes: RouteTable,
    private readonly stores: Stores,
    private readonly attempts: FailedAttempts,
    private readonly users: UserProviderRef,
    private readonly addresses: ClientAddresses,
  ) {}

  /**
   * Returns how much of a limit the caller has left, without counting a request. If the name has
   * several counts, such as one for each handler, it returns the count with the least left. It
   * returns `null` if the limit does not apply to this caller.
   */
  async usage(name: string, caller: ThrottleCaller): Promise<ThrottleUsage | null> {
    let usages: ThrottleUsage[];
    if (this.meansPasswords(name)) {
      const { ip, logins } = loginCallerOf(caller);
      if (ip === undefined) {
        throw new TypeError(
          'Wrong passwords are counted for each address. Pass an address, or { login, ip }.',
        );
      }
      usages = await this.attempts.usage(ip, logins[0]);
    } else {
      const windows = await this.windowsOf(name, caller);
      if (windows.some(({ limit }) => limit === 0)) return { limit: 0, remaining: 0, resetMs: 0 };
      usages = await this.stores.counters.usage(windows);
    }
    return usages.sort((a, b) => a.remaining - b.remaining || b.resetMs - a.resetMs)[0] ?? null;
  }

  /** Clears the caller's counts for the limit with this name, and ends a block. */
  async reset(name: string, caller: ThrottleCaller): Promise<void> {
    if (!this.meansPasswords(name)) {
      const windows = await this.windowsOf(name, caller);
      return this.stores.counters.reset(windows.filter(({ limit }) => limit > 0));
    }
    const { ip, logins } = loginCallerOf(caller);
    if (logins.length === 0) await this.attempts.reset(ip, undefined);
    for (const login of logins) await this.attempts.reset(ip, login);
  }

  private meansPasswords(scope: string): boolean {
    return scope === FAILED_ATTEMPTS && this.usesOf(scope).length === 0;
  }

  private async windowsOf(scope: string, caller: ThrottleCaller): Promise<Quota[]> {
    const uses = this.usesOf(scope);
    if (uses.length === 0) {
      const names = this.allCounters().map(([counter]) => counter.quotaName);
      const known = [...new Set([...names, FAILED_ATTEMPTS])].map((name) => `'${name}'`);
      throw new TypeError(
        `No route is limited under the scope '${scope}'. Use one of ${known.join(', ')}, or a ` +
          "handler that has its own rate, such as 'SongsController.search'.",
      );
    }
    // As for a request, counters with the same key are one window with the lower limit.
    const windows = new Map<string, Quota>();
    let untracked: TypeError | undefined;
    for (const { counter, route, method } of uses) {
      const request = this.requestOf(caller, route, method);
      let window: Quota | null = null;
      try {
        window = await counter.windowOf(request);
      } catch (error) {
        if (!(error instanceof TypeError)) throw error;
        // A handler that counts by something else, such as a header, has no count for this caller.
        if (error instanceof MissingTracker) untracked = cannotFindCount(route, error);
        else throw cannotFindCount(route, error);
      }
      if (window === null) continue;
      const { limit, blockMs = 0 } = windows.get(window.key) ?? window;
      windows.set(window.key, {
        ...window,
        limit: Math.min(limit, window.limit),
        blockMs: Math.max(blockMs, window.blockMs ?? 0),
      });
    }
    if (untracked !== undefined && windows.size === 0) throw untracked;
    return [...windows.values()];
  }

  /** Returns each counter of a scope once for each method, because a throttle may limit only some. */
  private usesOf(scope: string): CounterUse[] {
    const uses = new Map<Counter, Map<string, CounterUse>>();
    for (const [counter, route] of this.allCounters()) {
      if (counter.quotaName !== scope && !(counter.isPerRoute && route.name === scope)) continue;
      const byMethod = uses.get(counter) ?? new Map<string, CounterUse>();
      for (const method of methodsOf(route)) byMethod.set(method, { counter, route, method });
      uses.set(counter, byMethod);
    }
    return [...uses.values()].flatMap((byMethod) => [...byMethod.values()]);
  }

  private allCounters(): [Counter, Route][] {
    return this.routes
      .all()
      .filter(({ plan }) => hasStage(plan.enforced, Stage.throttles))
      .flatMap((route) =>
        route.plan.stages.throttles.counters.map((counter): [Counter, Route] => [counter, route]),
      );
  }

  /** Builds the request that the caller would send to a route, for the functions of a throttle. */
  private requestOf(caller: ThrottleCaller, route: Route, method: string): RequestState {
    const known = requestStateOf(caller);
    const ip = isRecord(caller) ? undefined : addressOf(caller);
    const user = known === undefined && isRecord(caller) ? this.users.register(caller) : undefined;
    const empty = { headers: {}, body: {}, query: {}, params: {}, cookies: {} };
    const sent = known?.raw ?? { ...empty, socket: { remoteAddress: ip }, ip, user };
    const raw = Object.create(sent, { method: { value: method } }) as PlatformRequest;
    const request = new RequestState(raw, undefined, this.addresses);
    request.enter(route);
    request.user = known?.user ?? user ?? null;
    request.auth = known?.auth ?? null;
    request.version = known?.version ?? null;
    return request;
  }
}

/** A route that has no single method, such as a resolver, may both read and write. */
function methodsOf({ handler }: Route): string[] {
  const method = RequestMethod[requestMethodOf(handler)] ?? 'ALL';
  return method === 'ALL' ? ['GET', 'POST'] : [method];
}

function cannotFindCount(route: Route, cause: TypeError): TypeError {
  return new TypeError(
    `ThrottleService cannot find this caller's count for ${route.name} (${cause.message}). ` +
      'Pass a request that has what the throttle reads, or name another handler as the scope.',
    { cause },
  );
}

/** Throws for a request without a state, because a request of Fastify has an `id`, as a user has. */
function requestStateOf(caller: ThrottleCaller): RequestState | undefined {
  const state = RequestState.find(caller);
  if (state === undefined && isRecord(caller) && isRecord(caller.headers) && 'socket' in caller) {
    throw new TypeError('This request has not passed the guard. Pass its user or its address.');
  }
  return state;
}

function addressOf(caller: unknown): string {
  const address = typeof caller === 'string' ? normalizeAddress(caller) : UNKNOWN;
  if (address !== UNKNOWN || caller === UNKNOWN) return address;
  throw new TypeError(
    'The caller must be a user, a request or an IP address. For the id of a user, pass { id }.',
  );
}

/** A user stands for the names that they may log in with. */
function loginCallerOf(caller: ThrottleCaller): { ip?: string; logins: string[] } {
  const request = requestStateOf(caller);
  if (request !== undefined) return { ip: request.ip, logins: [] };
  if (!isRecord(caller)) return { ip: addressOf(caller), logins: [] };
  const { login, ip, username, email } = caller;
  const logins = [login, username, email].filter(isNonEmptyString);
  if (logins.length === 0) {
    throw new TypeError(
      'Wrong passwords are counted by login name and address. Pass an address, { login }, ' +
        '{ login, ip }, or a user who has a `username` or an `email`.',
    );
  }
  // A user's row may have an `ip` of its own, which must not narrow the reset.
  return { ip: login === undefined || ip === undefined ? undefined : addressOf(ip), logins };
}
