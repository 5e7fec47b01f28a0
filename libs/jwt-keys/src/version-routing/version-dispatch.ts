import { isDeepStrictEqual } from 'node:util';
import type { PlatformResponse, Requests, RequestState } from '../request/request-state.js';
import { hasStage, Stage } from '../request/stages.js';
import { varyBy } from '../request/vary.js';
import { routeOptionsOf, withMetadataOf } from '../third-party/nest-fastify.js';
import { type Mount, parameterNames, type Placement } from './mounts.js';
import { type Segments, segmentsOf } from './path-patterns.js';

type Reply = PlatformResponse & { callNotFound?(): void };

/** A route's function, as Nest passes it to Express or Fastify. */
export type RouteFunction = (request: object, response: Reply, next?: () => void) => unknown;

/** Nest's function for each handler. A function may be added after its path has been registered. */
type Handlers = ReadonlyMap<Placement, RouteFunction>;

/** One route of the platform's router. */
export interface RouteEntry {
  /** The first of this route's mounts, in the order in which Nest registers them. */
  readonly first: Mount;
  readonly path: string;
  readonly segments: Segments;
  /** Whether one of this route's handlers has `@Version`. */
  readonly hasDeclaredVersions: boolean;
  routeFunction(): RouteFunction;
}

/** Whether the mount's handler has `@Version`, and the library routes its versions. */
export function declaresVersions({ placement }: Mount): boolean {
  const { versioning, versions: declared } = placement.route.plan;
  return versioning !== undefined && declared.named !== undefined;
}

/** The errors for handlers that share a path and cannot be separated by version. */
export function conflictsIn(group: readonly Mount[]): string[] {
  return group.some(declaresVersions)
    ? [...duplicateVersionErrors(group), ...fastifyOptionErrors(group)]
    : [];
}

function duplicateVersionErrors(group: readonly Mount[]): string[] {
  const declarations = group
    .filter(declaresVersions)
    .flatMap(({ placement: { route }, path, version }) => {
      const versions = route.plan.versions.named?.filter((one) => (version ?? one) === one) ?? [];
      return versions.map((one) => ({ route, path, version: one }));
    });
  return declarations.flatMap((declared) => {
    const first = declarations.find(({ version }) => version === declared.version);
    if (first === undefined || first.route === declared.route) return [];
    const where = `version '${declared.version}' of ${declared.path}`;
    return `${declared.route.name}: ${first.route.name} already serves ${where}.`;
  });
}

function fastifyOptionErrors(group: readonly Mount[]): string[] {
  if (mountChosenByPath(group) !== undefined) return [];
  const [first, ...others] = group.map(({ placement: { route } }) => ({
    name: route.name,
    options: routeOptionsOf(route.handler),
  }));
  return others
    .filter(({ options }) => !isDeepStrictEqual(options, first?.options))
    .map(
      ({ name }) =>
        `${name}: it shares a Fastify route with ${first?.name}, so both need the same ` +
        '@RouteSchema and @RouteConfig. Validate in a pipe, or use the path scheme.',
    );
}

/** Returns the routes to register for a group of mounts that match the same requests. */
export function entriesOf(
  group: readonly Mount[],
  handlers: Handlers,
  requests: Requests,
): RouteEntry[] {
  const entry = (first: Mount, registered: Mount, serve: () => RouteFunction): RouteEntry => ({
    first,
    path: registered.path,
    segments: segmentsOf(registered.path),
    hasDeclaredVersions: competing.includes(first),
    routeFunction: () =>
      withMetadataOf(registered.placement.route.handler, registered.placement.route.name, serve()),
  });
  const alone = (mount: Mount, first = mount): RouteEntry =>
    entry(first, mount, () => serveAlone(mount, handlers, requests));

  // Two handlers without a version are duplicates. They are registered separately, so that Nest and
  // the platform treat them as they treat any duplicate.
  const unversioned = group.find((mount) => !declaresVersions(mount));
  const competing = group.some(declaresVersions)
    ? group.filter((mount) => declaresVersions(mount) || mount === unversioned)
    : [];
  const others = group.filter((mount) => !competing.includes(mount)).map((mount) => alone(mount));
  const [first] = competing;
  if (first === undefined) return others;
  const chosen = mountChosenByPath(competing);
  const serve = (): RouteFunction => serveByVersion(competing, first.path, handlers, requests);
  return [chosen ? alone(chosen, first) : entry(first, first, serve), ...others];
}

/** Returns the mount that gets every request, if the path alone decides the version. */
function mountChosenByPath(group: readonly Mount[]): Mount | undefined {
  const versioned = group.filter(declaresVersions);
  if (!versioned.every(({ placement }) => placement.route.plan.versioning?.isInPath)) return;
  const matching = versioned.find(({ placement, version }) => {
    const { versions: declared, versioning } = placement.route.plan;
    return declared.named?.includes(version ?? versioning?.settings.default ?? '');
  });
  return matching ?? fallbackOf(group);
}

/** Returns the mount that serves the versions that no handler names. */
function fallbackOf(group: readonly Mount[]): Mount | undefined {
  return (
    group.find(
      (mount) => !declaresVersions(mount) || mount.placement.route.plan.versions.isNeutral,
    ) ??
    // This mount's version stage rejects the request with the scheme's own error message.
    group.find((mount) => hasStage(mount.placement.route.plan.enforced, Stage.version))
  );
}

/** Serves one mount, and records the version of its path on the request. */
function serveAlone(
  { placement, version }: Mount,
  handlers: Handlers,
  requests: Requests,
): RouteFunction {
  let handler = handlers.get(placement);
  if (handler !== undefined && version === undefined) return handler;
  return (request, response, next) => {
    requests.stateOf(request, response).mountedVersion = version;
    handler ??= handlers.get(placement);
    return handler ? handler(request, response, next) : skipRoute(response, next);
  };
}

/**
 * Serves several mounts through one route at `path`. The handler that names the request's version
 * gets the request, or else the fallback does.
 */
function serveByVersion(
  group: readonly Mount[],
  path: string,
  handlers: Handlers,
  requests: Requests,
): RouteFunction {
  const versioned = group.filter(declaresVersions);
  const fallback = fallbackOf(group);
  const renamers = new Map(group.map((mount) => [mount, paramRenamer(path, mount.path)]));
  const varyHeaders = new Set(
    versioned.flatMap(({ placement }) => placement.route.plan.versioning?.scheme.vary ?? []),
  );

  return (request, response, next) => {
    const state = requests.stateOf(request, response);
    // These headers choose the handler, so `Vary` lists them even if that handler is
    // version-neutral or has no guard.
    for (const names of varyHeaders) varyBy(state, names);
    const mount = versioned.find((one) => servesRequestedVersion(one, state)) ?? fallback;
    const handler = mount && handlers.get(mount.placement);
    if (!mount || !handler) return skipRoute(response, next);
    state.mountedVersion = mount.version;
    renamers.get(mount)?.(request as { params: Record<string, unknown> });
    return handler(request, response, next);
  };
}

function skipRoute(response: Reply, next: (() => void) | undefined): void {
  return response.callNotFound ? response.callNotFound() : next?.();
}

function servesRequestedVersion(
  { placement: { route }, version }: Mount,
  request: RequestState,
): boolean {
  const { versioning, versions: declared } = route.plan;
  request.enter(route);
  request.mountedVersion = version;
  try {
    return declared.named?.includes(versioning?.requestedVersion(request) as string) === true;
  } catch {
    // The version stage reads the version again and throws there, where exception filters run.
    return false;
  }
}

/**
 * Returns a function that renames a request's path parameters. The router treats `/songs/:id` and
 * `/songs/:songId` as one route, and uses the parameter names of the path that was registered.
 */
export function paramRenamer(
  registered: string,
  own: string,
): ((request: { params: Record<string, unknown> }) => void) | undefined {
  if (registered === own) return undefined;
  const [from, to] = [parameterNames(registered), parameterNames(own)];
  return (request) => {
    const entries = Object.entries(request.params);
    request.params = Object.fromEntries(
      entries.map(([name, value]) => [to[from.indexOf(name)] ?? name, value]),
    );
  };
}
