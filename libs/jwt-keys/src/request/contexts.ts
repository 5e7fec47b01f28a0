import type { IncomingHttpHeaders } from 'node:http';
import type { ArgumentsHost } from '@nestjs/common';
import type { Observable } from 'rxjs';
import type { Refusal } from '../errors/refusals.js';
import { RequestState } from './request-state.js';

/** The object on which other guards set `user`, such as the request or a gateway's client. */
export interface UserHolder {
  readonly user?: unknown;
  readonly headers?: IncomingHttpHeaders;
}

/** The part of a `TransportDefinition` that reads one call from Nest's `ArgumentsHost`. */
export interface TransportContext {
  /** A unique name. If the transport has a runner, policies see it as `request.transport`. */
  readonly name: string;
  /**
   * Whether a call belongs to this transport. Comparing `host.getType()` is enough, unless two
   * transports share a type.
   */
  matches(host: ArgumentsHost): boolean;
  /** Returns the state that the runner made for this call, or `undefined` if no guard has run. */
  stateOf?(host: ArgumentsHost): RequestState | undefined;
  /**
   * Returns the object on which other guards set `user`. It must never be data that a client sent,
   * such as a message's payload or a resolver's parent, because the client could put a `user` there.
   */
  userHolderOf?(host: ArgumentsHost): UserHolder | undefined;
  /**
   * Gives a `Refusal` the format that the transport's clients expect. The global exception filter
   * calls it, so it throws or returns whatever Nest expects from a filter on this transport.
   * Without it, the filter throws the `Refusal` again.
   */
  handleError?(refusal: Refusal, host: ArgumentsHost): Observable<never> | undefined;
}

// These belong to the process, because parameter decorators cannot inject anything.
const transports: TransportContext[] = [];
const namesWithPolicies = new Set<string>();
const stateByArguments = new WeakMap<object, RequestState>();

/** Makes a transport known to the layers below transports/, which must not import it. */
export function registerTransport(transport: TransportContext, runsPolicies: boolean): void {
  transports.push(transport);
  if (runsPolicies) namesWithPolicies.add(transport.name);
}

/** Whether a transport has this name, and checks its calls with the handlers' policies. */
export function transportRunsPolicies(name: string): boolean {
  return namesWithPolicies.has(name);
}

/** Returns `undefined` for HTTP, and for another library's type of context. */
export function transportOf(host: ArgumentsHost): TransportContext | undefined {
  return transports.find((transport) => transport.matches(host));
}

/** The state of the request, field or message that a handler is called for, if it has one. */
export function stateOf(host: ArgumentsHost): RequestState | undefined {
  if (host.getType() === 'http') return RequestState.find(host.getArgByIndex(0));
  const transport = transportOf(host);
  return transport === undefined ? attachedStateOf(host) : transport.stateOf?.(host);
}

/**
 * Returns the state of a microservice's message or of another package's context. It travels as the
 * last argument, because those calls have no object that is known to belong to one call alone.
 */
export function attachedStateOf(host: ArgumentsHost): RequestState | undefined {
  const args = host.getArgs<unknown[]>();
  const last = args.at(-1);
  return stateByArguments.get(args) ?? (last instanceof RequestState ? last : undefined);
}

/** Gives a call its state without adding an argument. Only guards and interceptors can find it. */
export function rememberState(host: ArgumentsHost, state: RequestState): void {
  stateByArguments.set(host.getArgs(), state);
}

/** The object on which another guard, such as Passport's, may have set `user`. */
export function userHolderOf(host: ArgumentsHost): UserHolder | undefined {
  if (host.getType() === 'http') return host.getArgByIndex(0);
  return transportOf(host)?.userHolderOf?.(host);
}
