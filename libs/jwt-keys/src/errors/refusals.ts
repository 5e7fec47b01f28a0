import { STATUS_CODES } from 'node:http';
import { HttpException } from '@nestjs/common';
import { type RefusalCode, REFUSALS } from './refusal-codes.js';
import { pauseStackTraces, resumeStackTraces } from './stack-traces.js';

/** The client gets this message in the error response. It is a string, or an object of your own. */
export type RefusalMessage = string | Readonly<Record<string, unknown>>;

/**
 * Maps the name of each invalid field to its error messages. Messages about the whole input are
 * under `non_field_errors`.
 */
export type FieldErrors = Readonly<Record<string, readonly string[]>>;

/** Gives a `Refusal` your own error code, or a reason for the logs. */
export interface RefusalOptions {
  /** Sets the error code that the client gets. The default is the library's code for that class. */
  code?: RefusalCode | (string & {});
  /**
   * Gives the precise cause, for the debug log and events. It never reaches the client. The default
   * is the message.
   */
  reason?: string;
}

/** These statuses are expected results, and a stack trace would be most of their cost. */
const EXPECTED_STATUSES: ReadonlySet<number> = new Set([401, 403, 429]);
const classesWithoutStackTrace = new Set<object>();

/** Marks classes as the library's own. An application's subclasses keep their stack traces. */
export function omitStackTraceOf(...classes: object[]): void {
  for (const one of classes) classesWithoutStackTrace.add(one);
}

/**
 * The library rejects a request by throwing this error or one of its subclasses. It is an
 * `HttpException` with a stable `code`. A 401, 403 or 429 has no stack trace, unless `debug` is on
 * or its class is your own subclass.
 */
export class Refusal extends HttpException {
  /** The client gets this error code, such as `'token_expired'`. */
  readonly code: RefusalCode | (string & {});
  /** Holds the message as it was given, which may be a string or an object. */
  readonly detail: RefusalMessage;
  /**
   * @internal This is set when the request lacks a scope. It goes into the `WWW-Authenticate`
   * header.
   */
  declare neededScopes?: readonly string[];
  // The reason is private, so that an exception filter that serializes the error cannot leak it.
  readonly #reason: string | undefined;
  readonly #status: number;

  constructor(kind: RefusalCode, message?: RefusalMessage, options: RefusalOptions = {}) {
    const code = options.code ?? kind;
    const known = Object.hasOwn(REFUSALS, code) ? REFUSALS[code as RefusalCode] : REFUSALS[kind];
    // Invalid input always gets 400, even if its code has the status 401 elsewhere.
    const { status } = kind === 'invalid_input' ? REFUSALS[kind] : known;
    const isExpected = EXPECTED_STATUSES.has(status) && classesWithoutStackTrace.has(new.target);
    const limit = isExpected ? pauseStackTraces() : undefined;
    try {
      super(typeof message === 'string' ? message : known.message, status);
    } finally {
      resumeStackTraces(limit);
    }
    this.code = code;
    this.detail = message ?? known.message;
    this.#reason = options.reason;
    this.#status = status;
    this.setResponse(status, this.nestBody(status));
  }

  /** @internal The original status. The route may still change a 401 to a 403. */
  get originalStatus(): number {
    return this.#status;
  }

  /** Gives the precise cause, for logs. Never send it to the client. */
  get reason(): string {
    return this.#reason ?? this.message;
  }

  /** @internal Returns the response body in Nest's own format. */
  nestBody(statusCode: number): Record<string, unknown> {
    const { message, code, detail } = this;
    const error = STATUS_CODES[statusCode];
    if (typeof detail === 'string') return { message, error, code, statusCode };
    return { message, error, code, ...detail, statusCode };
  }

  /** @internal Sets what exception filters read with `getStatus()` and `getResponse()`. */
  setResponse(status: number, response: object): void {
    // `HttpException` declares these two fields as private.
    const fields = this as unknown as { status: number; response: object };
    fields.status = status;
    fields.response = response;
  }
}

/**
 * The request has credentials, and they are wrong. Throw this from an authenticator to reject the
 * request.
 */
export class AuthenticationFailed extends Refusal {
  constructor(message?: RefusalMessage, options?: RefusalOptions) {
    super('authentication_failed', message, options);
  }
}

/** A JWT was rejected. `code` gives the cause, such as `token_expired` for an expired token. */
export class TokenRefused extends AuthenticationFailed {
  constructor(code: RefusalCode, reason: string, message?: string) {
    super(message, { code, reason });
  }
}

/** The route needs a user, and the request has no credentials. */
export class NotAuthenticated extends Refusal {
  constructor(message?: RefusalMessage, options?: RefusalOptions) {
    super('not_authenticated', message, options);
  }
}

/** The caller does not have permission for this action. The status is 403. */
export class PermissionDenied extends Refusal {
  constructor(message?: RefusalMessage, options?: RefusalOptions) {
    super('permission_denied', message, options);
  }
}

/** The object to check, or the device to log out, does not exist. */
export class ObjectNotFound extends Refusal {
  constructor(message?: RefusalMessage, options?: RefusalOptions) {
    super('not_found', message, options);
  }
}

/** The request asks for a version that the route does not serve. */
export class InvalidVersion extends Refusal {
  constructor(message?: RefusalMessage, options?: RefusalOptions) {
    super('invalid_version', message, options);
  }
}

/** The caller has sent too many requests. The status is 429. */
export class Throttled extends Refusal {
  /**
   * @internal Whether a custom message was given. `throttledMessage` does not replace a custom
   * message.
   */
  readonly hasOwnMessage: boolean;

  constructor(
    /**
     * Says how many whole seconds the client must wait before a retry can succeed, if that is
     * known.
     */
    readonly retryAfter?: number,
    message?: RefusalMessage,
    options?: RefusalOptions,
  ) {
    super('throttled', message ?? throttledMessage(retryAfter), options);
    this.hasOwnMessage = message !== undefined;
  }
}

omitStackTraceOf(
  Refusal,
  AuthenticationFailed,
  TokenRefused,
  NotAuthenticated,
  PermissionDenied,
  Throttled,
);

function throttledMessage(seconds: number | undefined): string {
  const { message } = REFUSALS.throttled;
  if (seconds === undefined) return message;
  return `${message} Expected available in ${seconds} second${seconds === 1 ? '' : 's'}.`;
}

/** The body or a header of a request to an `/auth` route is invalid. The status is 400. */
export class InvalidInput extends Refusal {
  /** Lists the error messages of each invalid field. */
  readonly fields: FieldErrors;

  constructor(errors: FieldErrors | string, options?: RefusalOptions) {
    const fields = typeof errors === 'string' ? { non_field_errors: [errors] } : errors;
    super('invalid_input', summary(fields), options);
    this.fields = fields;
    this.setResponse(400, this.nestBody(400));
  }

  /** @internal */
  override nestBody(statusCode: number): Record<string, unknown> {
    return { ...super.nestBody(statusCode), errors: this.fields };
  }
}

function summary(fields: FieldErrors): string {
  return Object.entries(fields)
    .map(
      ([name, messages]) => (name === 'non_field_errors' ? '' : `${name}: `) + messages.join(' '),
    )
    .join(' ');
}

/**
 * The request cannot be checked, because a store or an identity provider is down, or the server is
 * overloaded. The status is 503.
 */
export class Unavailable extends Refusal {
  constructor(code: 'store_unavailable' | 'issuer_unavailable' | 'overloaded', reason: string) {
    super(code, undefined, { reason });
  }
}
