import { catchError, EMPTY, type Observable, throwError } from 'rxjs';
import { messageError } from '../../decisions/transport-errors.js';
import { endCall, type GrpcCall } from '../../third-party/grpc-calls.js';
import { isUnhandledError } from '../../third-party/microservices-servers.js';
import { grpcStatusOf } from './grpc-status.js';
import type { MessageState } from './message-state.js';

/** Returns the result that sends an error to the caller. `args` are the handler's arguments. */
export function rejection(
  error: unknown,
  args: readonly unknown[],
  grpcCall: GrpcCall | undefined,
): Observable<never> {
  if (grpcCall === undefined) return throwError(() => messageError(error));
  const status = grpcStatusOf(error, grpcCall);
  if (grpcCall !== args[0]) return throwError(() => status);
  // A `@GrpcStreamCall` is ended here, so that this does not depend on Nest reading its result.
  endCall(grpcCall, status);
  return EMPTY;
}

/**
 * Formats the errors of `@UseGuards` and `@CheckObject()` if no exception filter has done that, as
 * in a hybrid application that does not inherit the global filters.
 */
export function withFormattedErrors(
  result: Observable<unknown>,
  state: MessageState,
): Observable<unknown> {
  const { context, grpcCall } = state.message;
  return result.pipe(
    catchError((error: unknown) =>
      state.failure !== undefined && isUnhandledError(error)
        ? rejection(state.failure, context.getArgs(), grpcCall)
        : throwError(() => error),
    ),
  );
}
