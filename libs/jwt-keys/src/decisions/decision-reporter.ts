import {
  HttpException,
  Injectable,
  type OnApplicationShutdown,
  type OnModuleInit,
} from '@nestjs/common';
import { JwtSources } from '../authentication/jwt-sources.js';
import { Refusal, Throttled } from '../errors/refusals.js';
import { keepStackTraces, stopKeepingStackTraces } from '../errors/stack-traces.js';
import { type DecisionEvent, events } from '../reporting/events.js';
import { quote } from '../reporting/log-text.js';
import { logger } from '../reporting/logger.js';
import { ignoredCredentialsOf } from '../request/ignored-credentials.js';
import type { RequestState } from '../request/request-state.js';
import { ThrottleSettings } from '../throttling/throttle-settings.js';
import { idOrNull } from '../users/user.js';
import { BearerChallenges } from './challenges.js';
import { ErrorSettings, FORMATS } from './error-formats.js';

/**
 * Reports each decision. The client gets a formatted error, and listeners and the log get the
 * details.
 */
@Injectable()
export class DecisionReporter implements OnModuleInit, OnApplicationShutdown {
  /**
   * This is absent with `errors: 'drf'`, because those clients expect only the route's first
   * challenge.
   */
  private readonly bearer: BearerChallenges | undefined;

  readonly #reported = new WeakSet<Error>();

  constructor(
    private readonly errors: ErrorSettings,
    private readonly throttling: ThrottleSettings,
    private readonly jwt: JwtSources,
  ) {
    this.bearer = errors.format === 'drf' ? undefined : new BearerChallenges(jwt);
  }

  onModuleInit(): void {
    if (this.errors.debug) keepStackTraces(this);
  }

  onApplicationShutdown(): void {
    stopKeepingStackTraces(this);
  }

  reportAllowed(request: RequestState): void {
    if (!events.decision.hasSubscribers && !this.errors.debug) return;
    const ignored = ignoredCredentialsOf(request);
    if (ignored === undefined) return events.decision.publish(decision(request, true));
    const { code, reason } = causeOf(ignored);
    events.decision.publish({ ...decision(request, true), ignoredCredentials: { code, reason } });
    if (!this.errors.debug) return;
    logger.debug(
      `${request.route.name} ignored the credentials of ${request.ip}: ${code}, ${reason}`,
    );
  }

  /** Reports whatever a stage threw, and returns the error to throw in its place. */
  reject(request: RequestState, thrown: unknown, challenge: string | undefined): Error {
    const error =
      thrown instanceof Refusal
        ? this.formatRefusal(request, thrown, challenge)
        : toThrowable(thrown);
    this.addMissingChallenge(request, error);
    request.failure = error;
    this.report(request, error);
    return error;
  }

  /** Publishes and logs a rejection without changing the response. */
  report(request: RequestState, error: Error): void {
    if (events.decision.hasSubscribers || this.errors.debug) {
      const { policy, stage } = request;
      const cause = causeOf(error);
      events.decision.publish({ ...decision(request, false), policy, ...cause });
      this.log(request, `${stage}${policy ? ` (${policy})` : ''}`, cause);
      this.#reported.add(error);
    }
  }

  /**
   * Formats a `Refusal` that a handler or a service threw, in the same way as the pipeline's
   * errors.
   */
  formatHandlerError(request: RequestState, thrown: Refusal, challenge?: string): Refusal {
    if (request.failure === thrown) return thrown;
    if (this.errors.debug && !this.#reported.has(thrown)) {
      this.log(request, 'its handler', causeOf(thrown));
    }
    return this.formatRefusal(request, thrown, challenge);
  }

  /** RFC 9110 requires a challenge on every 401, including an `UnauthorizedException` from a hook. */
  addMissingChallenge(request: RequestState, error: unknown): void {
    if (!(error instanceof HttpException) || error instanceof Refusal) return;
    if (error.getStatus() !== 401 || !request.ownsResponse) return;
    if (request.response?.getHeader('www-authenticate') !== undefined) return;
    this.setChallenge(request, error, 401, request.route.challenges[0] ?? this.defaultChallenge);
  }

  /** Reports a type of context that the pipeline cannot check, and returns the error to throw. */
  rejectContext(transport: string, route: string): Refusal {
    const refusal = new Refusal(
      'context_not_allowed',
      `The \`contexts\` option of JwtKeysModule does not say how to check this '${transport}' call, ` +
        `so it is denied. Set \`contexts: { ${transport}: { headers } }\` to check its credentials. ` +
        `\`contexts: { ${transport}: 'allow' }\` opens every '${transport}' handler to anyone.`,
    );
    const { code, reason } = refusal;
    if (events.decision.hasSubscribers) {
      const caller = { method: 'POST', userId: null, version: null, ip: 'unknown' };
      const about = { allowed: false, route, transport, stage: 'authentication' } as const;
      events.decision.publish({ ...about, ...caller, code, reason });
    }
    if (this.errors.debug) logger.debug(`${transport} ${route} rejected: ${code}, ${reason}`);
    return refusal;
  }

  /** The challenge for a 401 on a route that has no authenticators. */
  get defaultChallenge(): string {
    return this.jwt.challenge;
  }

  private formatRefusal(
    request: RequestState,
    thrown: Refusal,
    challenge: string | undefined,
  ): Refusal {
    const refusal =
      thrown instanceof Throttled ? this.withConfiguredMessage(thrown, request) : thrown;
    const { format } = this.errors;
    // A 401 must say how to authenticate, so a route without a challenge responds with 403.
    const defaultStatus =
      refusal.originalStatus === 401 && challenge === undefined ? 403 : refusal.originalStatus;
    const status =
      request.ownsResponse && this.bearer?.isBadRequest(request, refusal) ? 400 : defaultStatus;
    refusal.setResponse(status, refusal.nestBody(status));
    // A field or a message is only part of a response, so it must not set the headers or the body.
    if (!request.ownsResponse) return refusal;
    this.setChallenge(request, refusal, status, challenge);
    if (refusal instanceof Throttled && refusal.retryAfter !== undefined) {
      request.setHeader('retry-after', String(refusal.retryAfter));
    }
    if (format === 'problem') request.setHeader('content-type', 'application/problem+json');
    const formatter = typeof format === 'function' ? format : FORMATS[format];
    refusal.setResponse(status, formatter(refusal, request));
    return refusal;
  }

  private withConfiguredMessage(refusal: Throttled, request: RequestState): Throttled {
    const { retryAfter, reason, code, hasOwnMessage } = refusal;
    const message = hasOwnMessage ? undefined : this.throttling.messageFor(retryAfter, request);
    return message === undefined ? refusal : new Throttled(retryAfter, message, { code, reason });
  }

  private setChallenge(request: RequestState, error: Error, status: number, first?: string): void {
    const plain = status === 401 ? first : undefined;
    const header = this.bearer ? this.bearer.header(request, error, status, first) : plain;
    if (header !== undefined) request.setHeader('www-authenticate', header);
  }

  private log(request: RequestState, by: string, { code, reason }: Cause): void {
    if (!this.errors.debug) return;
    const client = request.user === null ? request.ip : `user ${quote(idOrNull(request.user))}`;
    const methodOrTransport = request.transport === 'http' ? request.method : request.transport;
    logger.debug(
      oneLine(
        `${methodOrTransport} ${request.route.name} rejected for ${client} by ${by}: ${code}, ${reason}`,
      ),
    );
  }
}

type Cause = Required<Pick<DecisionEvent, 'code' | 'reason'>>;

/** Removes control characters, because a policy's reason may quote the raw request. */
function oneLine(value: string): string {
  return value.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, ' ');
}

function causeOf(error: Error): Cause {
  if (error instanceof Refusal) return { code: error.code, reason: oneLine(error.reason) };
  // The message of an unknown error is left out, because it could hold anything, even a password.
  const code = error instanceof HttpException ? `http_${error.getStatus()}` : 'internal_error';
  return { code, reason: `the policy threw ${error.name}` };
}

/**
 * Wraps an unexpected error. Otherwise Nest would respond with the `statusCode` of any error, such
 * as one from an HTTP client.
 */
function toThrowable(thrown: unknown): Error {
  if (thrown instanceof HttpException) return thrown;
  if (thrown instanceof Error && !('statusCode' in thrown)) return thrown;
  return new Error('A policy threw an unexpected value.', { cause: thrown });
}

function decision(request: RequestState, allowed: boolean): DecisionEvent {
  const { route, transport, method, stage, version, ip } = request;
  // A listener must not change a decision, so a user without an id causes no error here.
  const userId = idOrNull(request.user);
  return { allowed, route: route.name, transport, method, stage, userId, version, ip };
}
