import {
  type CallHandler,
  type ExecutionContext,
  Inject,
  Injectable,
  type NestInterceptor,
} from '@nestjs/common';
import { from, mergeAll, mergeMap, type Observable } from 'rxjs';
import { stateOf } from '../request/contexts.js';
import type { RequestState } from '../request/request-state.js';
import { Stage, type StageSet } from '../request/stages.js';
import { Pipeline } from './pipeline.js';
import { routeOf } from './route.js';

// The interceptor may be on a route more than once: globally, on the class and on the method.
const reshaping = new WeakSet<RequestState>();

/** Determines the version if no guard has, and applies the route's `@VersionedResponse`. */
@Injectable()
export class VersioningInterceptor implements NestInterceptor {
  // This is injected as a property, so that a subclass can have a constructor of its own.
  @Inject(Pipeline) private readonly jwtKeysPipeline!: Pipeline;

  /** @internal */
  get stages(): StageSet {
    return Stage.version;
  }

  /**
   * Nest calls this method for each request, to convert the handler's result for the request's
   * version.
   */
  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    if (context.getType() !== 'http' && !this.jwtKeysPipeline.runnerOf(context)) {
      return next.handle();
    }
    // The version stage is always synchronous, so its error is thrown here.
    void this.jwtKeysPipeline.run(context, this.stages);
    const request = stateOf(context);
    if (!request || request.version === null || reshaping.has(request)) return next.handle();
    const { reshapes, serializers } = routeOf(request).plan;
    const reshape = reshapes.get(request.version);
    if (reshape === undefined) return next.handle();
    reshaping.add(request);
    // Serializers run first. A reshaped copy has lost its class, so they would miss `@Exclude()` on
    // it.
    const serialized = serializers.reduce<CallHandler>(
      (inner, serializer) => ({
        handle: () => from(Promise.resolve(serializer.intercept(context, inner))).pipe(mergeAll()),
      }),
      next,
    );
    return serialized.handle().pipe(mergeMap(async (result) => reshape(result as never, request)));
  }
}
