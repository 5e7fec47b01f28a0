import { Injectable, type Type } from '@nestjs/common';
import { InvalidInput } from '../errors/refusals.js';
import type { RoutePlan } from '../pipeline/route.js';
import { quote } from '../reporting/log-text.js';
import { ClientAddresses, hostOf } from '../request/addresses.js';
import { Requests, type RequestState } from '../request/request-state.js';
import { type Mount, parameterNames } from '../version-routing/mounts.js';
import { HttpRoutes } from './http-routes.js';

type UrlValue = string | number | bigint | boolean;

/** Holds the values that `UrlService.reverse` puts into a URL. */
export interface ReverseOptions {
  /**
   * Sets the values of the route's path parameters. A wildcard takes a path, or a list of segments.
   * By default there are none.
   */
  params?: Readonly<Record<string, UrlValue | readonly UrlValue[] | undefined>>;
  /**
   * Sets the query parameters of the URL. A list repeats the parameter, and `null` or `undefined`
   * leaves it out. By default there are none.
   */
  query?: Readonly<Record<string, UrlValue | readonly UrlValue[] | null | undefined>>;
  /** Links to this API version. The default is the request's version. */
  version?: string;
  /**
   * Set this to leave out the origin, which otherwise comes from the request's `Host` header. The
   * default is `false`.
   */
  relative?: boolean;
}

/** Builds links to the application's own routes. */
@Injectable()
export class UrlService {
  #mounts: Map<Type, Mount[]> | undefined;

  /** @internal */
  constructor(
    private readonly routes: HttpRoutes,
    private readonly requests: Requests,
    private readonly addresses: ClientAddresses,
  ) {}

  /**
   * Returns the URL of a handler, in the API version of `request`. Pass the value of `@Req()` or an
   * `AuthRequest`.
   *
   * @example
   * ```ts
   * import { Controller, Get, Param, Req } from '@nestjs/common';
   * import { UrlService } from 'nestjs-jwt-keys';
   *
   * @Controller('songs')
   * export class SongsController {
   *   constructor(private readonly urls: UrlService) {}
   *
   *   @Get(':id')
   *   findOne(@Req() request: object, @Param('id') id: string): { url: string } {
   *     return { url: this.urls.reverse(request, SongsController, 'findOne', { params: { id } }) };
   *   }
   * }
   * ```
   */
  reverse<C>(
    request: object,
    controller: Type<C>,
    method: keyof C & string,
    options: ReverseOptions = {},
  ): string {
    const state = this.requests.stateOf(request);
    const mounts = this.mountsOf(controller).filter(
      ({ placement }) => placement.route.plan.methodName === method,
    );
    const plan = mounts[0]?.placement.route.plan;
    if (plan === undefined) throw new Error(`${controller.name}.${method} is not a route.`);
    const { versioning, versions: declared } = plan;
    const version = options.version ?? inheritedVersion(state, plan);
    const path = pathFor(servingMounts(mounts, plan, version), options.params ?? {});

    const origin = this.originOf(state);
    const url = new URL(origin ?? 'http://localhost');
    for (const [name, values] of Object.entries(options.query ?? {})) {
      for (const value of [values ?? []].flat()) url.searchParams.append(name, String(value));
    }
    const isUnversioned = declared.isNeutral && !declared.named;
    if (version !== undefined && !isUnversioned) versioning?.scheme.addToUrl?.(url, version);
    return (origin === undefined || options.relative ? '' : url.origin) + path + url.search;
  }

  private mountsOf(controller: Type): Mount[] {
    if (this.#mounts === undefined) {
      this.#mounts = new Map();
      for (const { route, mounts } of this.routes.placements) {
        this.#mounts.set(route.controller, [
          ...(this.#mounts.get(route.controller) ?? []),
          ...mounts,
        ]);
      }
    }
    return this.#mounts.get(controller) ?? [];
  }

  private originOf(request: RequestState): string | undefined {
    const host = hostOf(request);
    const origin = `${this.addresses.protocolOf(request.raw)}://${host}`;
    return /^[\w.:[\]-]+$/.test(host) && URL.canParse(origin) ? origin : undefined;
  }
}

/** Returns the request's version if the target route allows it, or else that route's default. */
function inheritedVersion(request: RequestState, { versioning }: RoutePlan): string | undefined {
  const version = request.version ?? request.mountedVersion;
  const isKnown =
    version !== undefined && versioning?.settings.allowed?.includes(version) !== false;
  return isKnown ? version : versioning?.settings.default;
}

/**
 * Returns the mounts that serve the version. Throws if none does, because the link would get 404.
 */
function servingMounts(mounts: Mount[], plan: RoutePlan, version: string | undefined): Mount[] {
  const { versioning, versions: declared } = plan;
  const inVersion = mounts.filter((mount) => mount.version === version);
  const matching = inVersion.length > 0 ? inVersion : mounts.filter((one) => !one.version);
  const isListed =
    version === undefined
      ? declared.named === undefined
      : (declared.named ?? versioning?.settings.allowed)?.includes(version) !== false;
  if (matching.length > 0 && (isListed || declared.isNeutral || !versioning)) return matching;
  throw new Error(`${plan.name} does not serve the version ${quote(version)}.`);
}

type Params = NonNullable<ReverseOptions['params']>;

/**
 * Fills in one of the handler's paths. Among the paths that `params` can fill, it picks the first
 * that uses the most parameters.
 */
function pathFor(mounts: Mount[], params: Params): string {
  const countUsed = ({ path }: Mount): number =>
    parameterNames(path).filter((name) => params[name] !== undefined).length;
  for (const { path } of mounts.toSorted((a, b) => countUsed(b) - countUsed(a))) {
    const filled = fill(path, params);
    if (filled !== undefined) return filled || '/';
  }
  const empty = mounts
    .flatMap(({ path }) => parameterNames(path))
    .find((name) => params[name]?.toString() === '');
  if (empty !== undefined) throw invalidParameter(empty);
  throw new Error(`\`params\` lacks a value for ${mounts[0]?.path}.`);
}

/** The value usually comes from the request, so this error is reported as the client's. */
function invalidParameter(name: string): InvalidInput {
  const reason = `\`UrlService.reverse\` cannot put the value of ${quote(name)} into a path`;
  return new InvalidInput({ [name]: ['This value cannot be part of a URL.'] }, { reason });
}

// A client would resolve a `.` or `..` segment and reach another route. A lone surrogate cannot be
// encoded in a URL.
const INVALID_SEGMENT = /^\.{1,2}$|\p{Surrogate}/u;

// Express's `{/:id}` and Fastify's `/:id?` are optional; `:id(\d+)` is Fastify's pattern.
const OPTIONAL = /\{([^{}]*)\}|(\/:[\w$]+)\?/g;
// The first two alternatives match an escaped character: a backslash on Express, `::` on Fastify.
const PLACEHOLDER = /\\.|::|:([\w$]+)(?:\([^)]*\))?|\*([\w$]*)/g;

/** Returns the path with its parameters filled in, or `undefined` if a required one is missing. */
function fill(path: string, params: Params): string | undefined {
  let isComplete = true;
  const filled = path
    .replace(OPTIONAL, (_, group?: string, single?: string) => {
      const part = group ?? single ?? '';
      return fill(part, params) === undefined ? '' : part;
    })
    .replace(PLACEHOLDER, (match, name?: string, wildcard?: string) => {
      if (name === undefined && wildcard === undefined) return match.charAt(1);
      const key = name ?? (wildcard || '*');
      const values = [params[key] ?? ''].flat().map(String);
      const segments = name === undefined ? values.join('/').split('/') : [values.join(',')];
      if (segments.includes('') && segments.length > 1) throw invalidParameter(key);
      if (segments.some((one) => INVALID_SEGMENT.test(one))) throw invalidParameter(key);
      if (segments.includes('')) isComplete = false;
      return segments.map(encodeURIComponent).join('/');
    });
  return isComplete ? filled : undefined;
}
