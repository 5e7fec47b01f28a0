import { type ArgumentsHost, Catch, type ExceptionFilter, type Type } from '@nestjs/common';
import { Refusal } from '../../errors/refusals.js';
import { type Route, routeOf } from '../../pipeline/route.js';
import { logger } from '../../reporting/logger.js';
import { RequestState } from '../../request/request-state.js';
import type { NestModuleNode } from '../../third-party/nest-components.js';
import {
  connectionHostOf,
  extraArgumentOf,
  patternOf,
} from '../../third-party/websockets-binding.js';
import {
  addFallbackFilter,
  catchConnectionErrors,
  filterFor,
} from '../../third-party/websockets-enhancers.js';
import { disconnect, emitError, type SocketClient } from './socket-servers.js';

/** Sends a `Refusal` as an `exception` event. Nest would send "Internal server error" instead. */
@Catch(Refusal)
class GatewayFilter implements ExceptionFilter<Refusal> {
  catch(thrown: Refusal, host: ArgumentsHost): void {
    const client = host.getArgByIndex<SocketClient>(0);
    const pattern = patternOf(host);
    const state = messageStateOf(host);
    emitError(client, state ? routeOf(state).formatHandlerError(state, thrown) : thrown, pattern);
    if (state === undefined && pattern === 'handleConnection') disconnect(client, thrown);
  }
}

const filter = new GatewayFilter();

/** Returns the state that was passed to the handler of a message or a handshake. */
export function messageStateOf(host: ArgumentsHost): RequestState | undefined {
  return RequestState.find(extraArgumentOf(host));
}

/**
 * Gateways get no global filters, so this one goes on the class, where Nest tries it last. Every
 * application in the process shares that metadata, which is why the filter holds no state.
 */
export function addGatewayFilter(gateway: Type): void {
  addFallbackFilter(gateway, filter);
}

/**
 * Disconnects the client if `handleConnection` throws a `Refusal`. On Nest 11, that error would
 * otherwise end the process.
 */
export function catchConnectionRefusals(
  instance: object,
  route: () => Route | undefined,
  module: NestModuleNode,
): void {
  catchConnectionErrors(instance, (error, client: SocketClient) => {
    const known = route();
    if (!(error instanceof Refusal) || known === undefined) throw error;
    const host = connectionHostOf(client);
    return new Promise((resolve) => resolve(filterFor(error, known, module)?.catch(error, host)))
      .catch((failure: unknown) => logger.error(failure))
      .then(() => disconnect(client, error));
  });
}
