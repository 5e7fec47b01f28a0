import { errorFieldsOf } from '../../decisions/transport-errors.js';
import { Refusal, Throttled } from '../../errors/refusals.js';
import { type GrpcCall, type GrpcStatus, trailersFor } from '../../third-party/grpc-calls.js';

const Code = {
  INVALID_ARGUMENT: 3,
  DEADLINE_EXCEEDED: 4,
  NOT_FOUND: 5,
  PERMISSION_DENIED: 7,
  RESOURCE_EXHAUSTED: 8,
  FAILED_PRECONDITION: 9,
  ABORTED: 10,
  UNIMPLEMENTED: 12,
  INTERNAL: 13,
  UNAVAILABLE: 14,
  UNAUTHENTICATED: 16,
} as const;

const CODE_BY_HTTP_STATUS: Readonly<Record<number, number>> = {
  400: Code.INVALID_ARGUMENT,
  401: Code.UNAUTHENTICATED,
  403: Code.PERMISSION_DENIED,
  404: Code.NOT_FOUND,
  406: Code.INVALID_ARGUMENT,
  409: Code.ABORTED,
  413: Code.RESOURCE_EXHAUSTED,
  429: Code.RESOURCE_EXHAUSTED,
  501: Code.UNIMPLEMENTED,
  503: Code.UNAVAILABLE,
  504: Code.DEADLINE_EXCEEDED,
};

/** Converts any thrown value to a gRPC status, with the library's error code in the trailers. */
export function grpcStatusOf(thrown: unknown, call: GrpcCall): GrpcStatus & { message: string } {
  const { message, code, statusCode } = errorFieldsOf(thrown);
  // HTTP turns a 401 into a 403 if the route has no challenge. gRPC needs no challenge.
  const status = thrown instanceof Refusal ? thrown.originalStatus : statusCode;
  const retryAfter = thrown instanceof Throttled ? thrown.retryAfter : undefined;
  // This replaces half of a surrogate pair, which grpc-js cannot encode.
  const details = Buffer.from(message).toString();
  return {
    code: CODE_BY_HTTP_STATUS[status] ?? (status < 500 ? Code.FAILED_PRECONDITION : Code.INTERNAL),
    details,
    message: details,
    metadata: trailersFor(call, {
      // A rule may choose its own code, and a trailer holds only printable ASCII.
      'error-code': code.replace(/[^ -~]/g, '?'),
      ...(retryAfter !== undefined && { 'retry-after': String(retryAfter) }),
    }),
  };
}
