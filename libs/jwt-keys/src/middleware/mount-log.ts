import { Injectable, RequestMethod } from '@nestjs/common';
import { type AbstractHttpAdapter, HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { HttpRoutes } from '../http/http-routes.js';
import {
  EVERY_METHOD,
  EXACT_PATH_SUFFIX,
  type Middleware,
  type UseMiddleware,
} from '../third-party/nest-http-adapter.js';
import {
  type AppliedMiddleware,
  onHttpAdapter,
  watchModuleMiddleware,
} from '../third-party/nest-middleware.js';
import { ALL_METHODS, PlatformWatcher, type Registration } from '../third-party/platform-mounts.js';
import { patchFailed } from '../third-party/replace-method.js';
import { segmentsOf } from '../version-routing/path-patterns.js';
import { kindOf } from './middleware-kinds.js';
import {
  covers,
  hasEncodedSlash,
  hasParentSegment,
  literalStartOf,
  type Scope,
  startsWith,
  urlMatcher,
} from './path-matching.js';

/** A registration, with what Nest knows about it. */
export interface LoggedMount extends Registration {
  /** Whether it was added before `app.init()`, so that it cannot be one of Nest's own routes. */
  readonly isEarly?: boolean;
  /** The paths of `exclude()`, for which the middleware does not run. */
  readonly excluded?: readonly string[];
  /** The path without a version, if this path exists only because of path versioning. */
  readonly copyOf?: string;
}

/**
 * Records everything that is mounted on Express or Fastify, in the order in which it runs. It also
 * closes the ways around a guard: other spellings of its path, and paths that versioning adds.
 */
@Injectable()
export class MountLog {
  #entries: (() => LoggedMount[])[] = [];
  /** The middleware of `app.use()`, which Nest does not bind at the paths of each version. */
  #used: Registration[] = [];
  readonly #unboundGates = new Set<AppliedMiddleware>();
  #platform: PlatformWatcher | undefined;
  #hasGates = false;
  #restoreAdapter: (() => void) | undefined;

  constructor(
    host: HttpAdapterHost,
    private readonly modules: ModulesContainer,
    private readonly routes: HttpRoutes,
  ) {
    onHttpAdapter(host, (adapter) => this.watch(adapter));
  }

  /** Returns what has been mounted so far. Fastify's plugins may still be missing. */
  current(): LoggedMount[] {
    const all = this.#entries.flatMap((read) => read());
    if (!this.#platform?.isFastify) return all;
    // Fastify runs all middleware before any route, whichever was added first.
    return all.toSorted((a, b) => Number(a.kind === 'route') - Number(b.kind === 'route'));
  }

  /** Waits until `current` is complete. Throws for a platform whose mounts cannot be seen. */
  async settled(): Promise<void> {
    if (this.#platform === undefined) {
      throw new Error('Mounts are known only for an HTTP application on Express or Fastify.');
    }
    await this.#platform.settled();
  }

  /** Call this for a new gate. An application without gates does no extra work for a request. */
  expectGate(): void {
    this.#platform?.exposeRequests();
    this.#hasGates = true;
  }

  /** Call this once Nest has bound all middleware. It throws if Nest has bound a gate unseen. */
  afterBinding(): void {
    this.#restoreAdapter?.();
    // Such a gate would not guard the paths below its own on Fastify.
    if (this.#unboundGates.size === 0) return;
    throw patchFailed('Nest did not bind a PipelineMiddleware through `createMiddlewareFactory`');
  }

  /** Whether a Nest handler is at or below this path, so that middleware there is meant for it. */
  hasHandlersAt(path: string): boolean {
    const start = literalStartOf(path);
    return this.routes.groups.some(([mount]) => mount && startsWith(mount.path, start));
  }

  private watch(adapter: AbstractHttpAdapter): void {
    if (!PlatformWatcher.supports(adapter)) return;
    let hasBegun = false;
    [this.#entries, this.#used] = [[], []];
    const platform = new PlatformWatcher(
      adapter,
      (read) => {
        const isEarly = !hasBegun;
        this.#entries.push(() => read().map((one) => ({ ...one, isEarly })));
      },
      (registration) => {
        this.#used.push(registration);
        if (kindOf(registration.handler) !== 'gate' || registration.path === '/') return;
        guardEverySpelling(platform, registration);
      },
    );
    if (this.#hasGates) platform.exposeRequests();
    this.#platform = platform;
    this.#restoreAdapter = watchModuleMiddleware(adapter, this.modules, {
      onInit: () => (hasBegun = true),
      onApply: (applied) => kindOf(applied.given) === 'gate' && this.#unboundGates.add(applied),
      wrapUse: (applied, method, use) => this.wrapUse(platform, applied, method, use),
    });
  }

  private wrapUse(
    platform: PlatformWatcher,
    applied: AppliedMiddleware | undefined,
    method: RequestMethod,
    use: UseMiddleware,
  ): UseMiddleware {
    if (applied) this.#unboundGates.delete(applied);
    const isGate = kindOf(applied?.given) === 'gate';
    const earlierPaths: string[] = [];
    return (nestPath, bound) => {
      const isExact = nestPath.endsWith(EXACT_PATH_SUFFIX);
      const path = (isExact ? nestPath.slice(0, -1) : nestPath) || '/';
      const mount: LoggedMount = {
        kind: 'middleware',
        method: method === EVERY_METHOD ? ALL_METHODS : RequestMethod[method],
        path,
        // On Fastify, Nest runs middleware for the path alone. A gate must guard what is below too.
        isPrefix: method === EVERY_METHOD && !isExact && (isGate || !platform.isFastify),
        handler: applied?.given,
        excluded: applied?.excluded,
        copyOf: earlierPaths.find((earlier) => this.addsVersion(path, earlier)),
      };
      earlierPaths.push(path);
      this.repeatGuards(platform, mount);
      const result = platform.muted(() => use(nestPath, bound));
      this.#entries.push(() => [mount]);
      if (isGate) guardEverySpelling(platform, mount, bound);
      return result;
    };
  }

  /** Whether `path` is `plain` with one more segment, which is one of our versions. */
  private addsVersion(path: string, plain: string): boolean {
    const segments = segmentsOf(path);
    const expected = segmentsOf(plain).join('/');
    return segments.some(
      (segment, index) =>
        this.routes.pathVersions.has(segment) &&
        segments.toSpliced(index, 1).join('/') === expected,
    );
  }

  /**
   * Nest binds a module's middleware once more for each version, but not the middleware of
   * `app.use()` that guards it. This puts those guards in front of the added path too.
   */
  private repeatGuards(platform: PlatformWatcher, mount: LoggedMount): void {
    const { copyOf, path, handler } = mount;
    const kind = kindOf(handler);
    if (copyOf === undefined || kind === 'gate' || kind === 'ordinary') return;
    // Middleware that may be meant for handlers must not bring more guards to those handlers.
    if (kind === 'unknown' && this.hasHandlersAt(path)) return;
    const original: Scope = { method: ALL_METHODS, path: copyOf, isPrefix: true };
    for (const guard of this.#used.slice()) {
      // An unknown function is repeated only for what is known to serve a path.
      const guardKind = kindOf(guard.handler);
      if (guardKind !== 'gate' && (guardKind !== 'unknown' || kind === 'unknown')) continue;
      if (!covers(guard, original) && !covers(original, guard)) continue;
      const below = segmentsOf(guard.path).slice(segmentsOf(copyOf).length);
      const repeated = { ...guard, path: `/${[...segmentsOf(path), ...below].join('/')}` };
      const sameGuard = this.#used.filter(({ handler: used }) => used === guard.handler);
      if (sameGuard.some((one) => covers(one, repeated))) continue;
      platform.use(repeated.path, guard.handler);
      this.#used.push(repeated);
      if (guardKind !== 'gate') continue;
      this.#entries.push(() => [repeated]);
      guardEverySpelling(platform, repeated);
    }
  }
}

/**
 * Also runs a gate for the URLs that the platform does not match with the gate's path, but that may
 * still reach what is there, such as `/%70rivate/file`. A gate checks a request only once.
 * `bound` is the function that Nest has made of the gate, which applies `exclude()`.
 */
function guardEverySpelling(
  platform: PlatformWatcher,
  scope: Registration,
  bound?: Middleware,
): void {
  const gate = scope.handler as Middleware;
  const isMatch = urlMatcher(scope, platform.isFastify);
  const methods = scope.method === 'GET' ? ['GET', 'HEAD'] : [scope.method];
  platform.use((request: { url: string; method: string }, response: unknown, next: () => void) => {
    const hasMethod = scope.method === ALL_METHODS || methods.includes(request.method);
    if (!hasMethod || !isMatch(request.url)) return next();
    // Nest would exclude `/open/../private/a` for `open/*all`, and `/private%2fa` for `:file`.
    const isAmbiguous = hasParentSegment(request.url) || hasEncodedSlash(request.url);
    const run = bound === undefined || isAmbiguous ? gate : bound;
    return run(request, response, next);
  });
}
