import type { ExecutionContext } from '@nestjs/common';
import type { RequestState } from '../request/request-state.js';
import { ExecutionContextHost } from '../third-party/nest-private-classes.js';

const contexts = new WeakMap<RequestState, ExecutionContext>();

/** Keeps Nest's context of a GraphQL field or a message, whose arguments the state does not have. */
export function keepContext(request: RequestState, context: ExecutionContext): void {
  contexts.set(request, context);
}

/**
 * Returns the context for the functions of a throttle. The context of an HTTP request is built
 * here, so that routes without such functions do not have to keep it.
 */
export function contextOf(request: RequestState): ExecutionContext {
  const { raw, response, route } = request;
  return (
    contexts.get(request) ??
    new ExecutionContextHost([raw, response], route.controller, route.handler)
  );
}
