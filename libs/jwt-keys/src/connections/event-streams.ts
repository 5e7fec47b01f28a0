import { Injectable } from '@nestjs/common';
import { messageError } from '../decisions/transport-errors.js';
import { Pipeline } from '../pipeline/pipeline.js';
import { RequestState } from '../request/request-state.js';
import { hasAnyStage } from '../request/stages.js';
import { beforeHeaders, filterWrites, type NodeResponse } from '../third-party/node-response.js';
import { currentAsyncContext, RouteAccessCheck } from './access-check.js';
import { Callers } from './callers.js';
import { LiveConnections } from './live-connections.js';
import type { Caller } from './operation-auth.js';

const EVENT_STREAM = /^\s*text\/event-stream/i;

/**
 * Turns each response that streams server-sent events into a `LiveConnection`. It looks at the
 * content type, so that it covers both `@Sse()` and streams that a handler or a package writes
 * itself.
 */
@Injectable()
export class EventStreams {
  readonly #kept = new WeakMap<RequestState, RequestState[]>();

  constructor(
    private readonly pipeline: Pipeline,
    private readonly callers: Callers,
    private readonly connections: LiveConnections,
  ) {
    pipeline.watchResponses(({ raw, response }) => this.watch(raw, response));
  }

  /** `given` is Express's or Node's response, or Fastify's reply. */
  watch(request: object, given: object | undefined): void {
    // The headers may be sent with the first event, from the context of whoever published it.
    const context = currentAsyncContext();
    beforeHeaders(given, (type, response) => {
      if (typeof type !== 'string' || !EVENT_STREAM.test(type)) return;
      context.runInAsyncScope(() => this.open(request, response));
    });
  }

  /**
   * Remembers what a request has just passed. Its state is reset if it goes on to another route, but
   * a stream must keep passing the policies of both.
   */
  keepPassedRoute(request: object): void {
    const state = RequestState.find(request);
    if (state === undefined) return;
    this.#kept.set(state, [...(this.#kept.get(state) ?? []), state.copy()]);
  }

  private open(request: object, response: NodeResponse): void {
    const state = RequestState.find(request);
    // A GraphQL subscription that is sent as a stream checks each of its events by itself.
    const hasPassed = state?.transport === 'http' && hasAnyStage(state.passed) && !state.failure;
    const kept = (state && this.#kept.get(state)) ?? [];
    const earlier = kept.filter(({ route }) => route !== state?.route);
    const passed = hasPassed ? [...earlier, state] : earlier;
    const [first, ...others] = passed;
    const caller = first && this.callers.ofStream(first, ...others);
    const { end, socket } = response;
    let isBetweenEvents = true;
    const close = (error: unknown): void => {
      const event = `event: error\ndata: ${JSON.stringify(messageError(error))}\n\n`;
      // Nest stops the handler's Observable when the socket closes, and not when the response ends.
      response.once('finish', () => socket?.destroy());
      end.call(response, isBetweenEvents ? event : undefined);
    };
    const connection = this.connections.open({ caller, close }, [request]);
    response.once('close', () => connection.stopChecking());
    response.once('finish', () => connection.stopChecking());
    for (const one of caller ? passed : []) {
      const accessCheck = RouteAccessCheck.of(this.pipeline, caller as Caller, one);
      accessCheck.onTooManyObjects = (error) => connection.close(error);
      connection.addAccessCheck(one.route, accessCheck);
    }
    filterWrites(
      response,
      () => connection.maySend(),
      (chunk) => (isBetweenEvents = endsEvent(chunk)),
    );
  }
}

/** Whether a chunk ends with the blank line that ends an event. */
function endsEvent(chunk: unknown): boolean {
  const tail =
    chunk instanceof Uint8Array ? Buffer.from(chunk.subarray(-4)).toString() : String(chunk);
  return /(^|\n)\r?\n$/.test(tail.slice(-4));
}
