import type { IncomingHttpHeaders } from 'node:http';
import { Injectable } from '@nestjs/common';
import { parse as parseCookies } from 'cookie';
import type { Awaitable } from '../async/awaitable.js';
import type { RefusalMessage } from '../errors/refusals.js';
import type { StageName } from '../reporting/events.js';
import type { VerifiedToken } from '../tokens/verified-token.js';
import type { AuthUser } from '../users/user.js';
import { ClientAddresses } from './addresses.js';
import type { AuthRequest, PlatformRequest, RouteInfo, Transport } from './auth-request.js';
import { NO_STAGES } from './stages.js';

/** The part of Express's response and Fastify's reply that the library uses. */
export interface PlatformResponse {
  header(name: string, value: string | string[]): unknown;
  getHeader(name: string): string | string[] | number | undefined;
}

/** A rule that the request has passed so far, and whose final result depends on the object. */
export interface UndecidedRule {
  readonly name: string;
  readonly message: RefusalMessage | undefined;
  readonly holdsFor: (object: unknown) => Awaitable<boolean>;
}

/**
 * The record that a socket, subscription or stream keeps of a request, so that it can recheck it.
 */
export interface LongLivedRequest {
  /** The state of the latest check that passed. It holds the user as they are now. */
  readonly latest: RequestState;
  /** Remembers an object that the handler has checked. Throws if there is no room for it. */
  addObject(object: unknown): void;
}

/** What the layers below the pipeline know about a request's route. */
export interface RequestRoute extends RouteInfo {
  /** The challenges of the route's authenticators, in their order. */
  readonly challenges: readonly string[];
}

const STATE = Symbol('nestjs-jwt-keys request');
const EMPTY = Object.freeze({});

type RequestWithState = PlatformRequest & { [STATE]?: RequestState };

/** The route of a request that no guard has seen. */
const NO_ROUTE: RequestRoute = {
  name: 'no route',
  controller: Object,
  handler: () => undefined,
  throttleScope: undefined,
  challenges: [],
};

/** The pipeline's state for one request. Policies see it as an `AuthRequest`. */
export class RequestState implements AuthRequest {
  route = NO_ROUTE;
  version: string | null = null;
  user: AuthUser | null = null;
  auth: unknown = null;
  /** The JWT that authenticated the request, if one did. */
  token: VerifiedToken | undefined;
  /** The authenticator that found the user, and what it returned. */
  authenticator: object | undefined;
  authResult: object | undefined;
  /**
   * The objects that have passed `@CheckObject()`. A long-lived connection takes this list over.
   */
  checkedObjects: unknown[] | undefined;
  longLived: LongLivedRequest | undefined;
  /** The version in the URL's path, under the path and namespace schemes. */
  mountedVersion: string | undefined;
  /** The version that a scheme read from the request. Routing and the version stage share it. */
  requestedVersion: { readonly scheme: object; readonly value: string | undefined } | undefined;
  undecided: UndecidedRule[] | undefined;
  /** The stages that have passed. */
  passed = NO_STAGES;
  /** The stage and the policy that ran last. The log and the event name them after a rejection. */
  stage: StageName = 'version';
  policy: string | undefined;
  /** The error that ended the pipeline. A later guard throws it again instead of continuing. */
  failure: Error | undefined;
  /** Whether no middleware has run for this check, so that it needs the `runInContext` hook. */
  needsContext = false;
  #query: AuthRequest['query'] | undefined;
  #cookies: AuthRequest['cookies'] | undefined;
  #ip: string | undefined;

  constructor(
    readonly raw: PlatformRequest,
    public response: PlatformResponse | undefined,
    private readonly addresses: ClientAddresses,
  ) {}

  /** The state of the platform's request, if the library has seen it. */
  static find(request: unknown): RequestState | undefined {
    return request instanceof RequestState
      ? request
      : (request as RequestWithState | undefined)?.[STATE];
  }

  /** Makes this the state that services find when they are given `holder` as the request. */
  attachTo(holder: object): void {
    (holder as RequestWithState)[STATE] = this;
  }

  /**
   * Resets the state for a new route. Express can pass one request on to a second route, whose own
   * policies must then check it.
   */
  enter(route: RequestRoute): void {
    if (this.route === route) return;
    this.route = route;
    this.version = this.user = this.auth = null;
    this.token = this.undecided = this.failure = undefined;
    this.authenticator = this.authResult = this.checkedObjects = this.longLived = undefined;
    this.passed = NO_STAGES;
  }

  /** Returns a copy of an HTTP request's state, which a later `enter` leaves alone. */
  copy(): RequestState {
    return Object.assign(new RequestState(this.raw, this.response, this.addresses), this);
  }

  /** Remembers an object that has passed, in case the response turns out to be long-lived. */
  addCheckedObject(object: unknown): void {
    if (this.longLived === undefined) (this.checkedObjects ??= []).push(object);
    else this.longLived.addObject(object);
  }

  get transport(): Transport {
    return 'http';
  }

  /** Whether a rejection of this request is a whole HTTP response, with a status and headers. */
  get ownsResponse(): boolean {
    return true;
  }

  get method(): string {
    const { method = 'GET' } = this.raw;
    return method === 'HEAD' ? 'GET' : method;
  }

  get isSafe(): boolean {
    const { method } = this;
    return method === 'GET' || method === 'OPTIONS';
  }

  get headers(): IncomingHttpHeaders {
    return this.raw.headers;
  }

  get query(): AuthRequest['query'] {
    // Express parses the query again each time that it is read.
    return (this.#query ??= (this.raw.query ?? EMPTY) as AuthRequest['query']);
  }

  get params(): AuthRequest['params'] {
    return (this.raw.params ?? EMPTY) as AuthRequest['params'];
  }

  get cookies(): AuthRequest['cookies'] {
    return (this.#cookies ??= parseCookies(this.headers.cookie ?? ''));
  }

  get ip(): string {
    return (this.#ip ??= this.addresses.of(this.raw));
  }

  setHeader(name: string, value: string): void {
    this.response?.header(name, value);
  }

  /** Adds to a header that is a list, such as `Vary`, keeping what CORS or others put there. */
  appendHeader(name: string, value: string): void {
    const existing = [this.response?.getHeader(name) ?? []].flat().join(', ');
    this.setHeader(name, existing === '' ? value : `${existing}, ${value}`);
  }

  addCookie(cookie: string): void {
    const response = this.response as (PlatformResponse & { append?: unknown }) | undefined;
    // Fastify's `header` adds a cookie, where Express's would replace the others.
    if (typeof response?.append === 'function') response.append('set-cookie', cookie);
    else response?.header('set-cookie', cookie);
  }
}

/**
 * The state for code outside the pipeline, which does not know what operation the request carries.
 */
class StandaloneState extends RequestState {
  isSocket = false;

  override get isSafe(): boolean {
    return !this.isSocket && super.isSafe;
  }
}

/** Whether this is the handshake of ws or socket.io, or an object that was made from one. */
function isHandshake({ method, headers, url = '' }: PlatformRequest & { url?: string }): boolean {
  return method === undefined || headers.upgrade !== undefined || /[?&]EIO=/.test(url);
}

/** Gives each request its one `RequestState`. */
@Injectable()
export class Requests {
  constructor(private readonly addresses: ClientAddresses) {}

  /**
   * Finds or creates the state. `request` is Express's or Fastify's request, or an `AuthRequest`.
   */
  stateOf(request: object, response?: PlatformResponse): RequestState {
    const raw = request as RequestWithState;
    const state =
      RequestState.find(request) ?? (raw[STATE] = new RequestState(raw, response, this.addresses));
    state.response ??= response;
    return state;
  }

  /**
   * Creates a new state for code that has only a request or a socket, such as a Passport guard or a
   * service. The cross-site check cannot use the existing state, because that may belong to a
   * harmless query that was sent in one batch with a mutation.
   */
  standaloneStateOf(request: object): RequestState {
    const known = RequestState.find(request);
    const raw = known?.raw ?? (request as PlatformRequest);
    const state = new StandaloneState(raw, known?.response, this.addresses);
    state.isSocket = known?.transport === 'ws' || isHandshake(raw);
    state.needsContext = state.isSocket;
    if (known !== undefined) state.route = known.route;
    return state;
  }
}
