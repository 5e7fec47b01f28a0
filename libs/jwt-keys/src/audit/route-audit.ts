import {
  Injectable,
  RequestMethod,
  type VersioningOptions as NestVersioning,
  VersioningType,
} from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { HttpRoutes, skipsObjectRule } from '../http/http-routes.js';
import { OutsideMounts } from '../middleware/outside-mounts.js';
import { HOST_METADATA } from '../third-party/nest-metadata.js';
import type { TransportHandler } from '../transports/contract/transport-definition.js';
import {
  skipsObjectRule as handlerSkipsObjectRule,
  TransportHandlers,
} from '../transports/transport-handlers.js';
import { type AuditedMount, auditedMount } from './audited-mount.js';
import { type AuditedRoute, protectionOf, SAFE_METHODS, stageOf } from './audited-route.js';
import { reachableIn, type ReachableRoute } from './reachable-routes.js';
import { formatMountsTable, formatTable } from './table.js';

export { SAFE_METHODS };

/**
 * Lists every route with the policies that protect it, and what is mounted outside Nest's handlers.
 * Use it after the application has started.
 *
 * @example
 * ```ts
 * import type { INestApplication } from '@nestjs/common';
 * import { RouteAudit } from 'nestjs-jwt-keys';
 *
 * export async function printAudit(app: INestApplication): Promise<void> {
 *   await app.init();
 *   console.log(app.get(RouteAudit).table());
 *   console.log(await app.get(RouteAudit).mountsTable());
 * }
 * ```
 */
@Injectable()
export class RouteAudit {
  #hasStarted = false;

  /** @internal */
  constructor(
    private readonly http: HttpRoutes,
    private readonly transports: TransportHandlers,
    private readonly config: ApplicationConfig,
    private readonly outside: OutsideMounts,
  ) {}

  /**
   * Returns every route, resolver and gateway handler. The output is stable, so you can snapshot it
   * in a test.
   */
  routes(): AuditedRoute[] {
    const nest = this.config.getVersioning();
    const http = this.served().map((served) => httpRoute(served, nest));
    return [http, this.transports.all.map(transportRoute)].flatMap((routes) =>
      routes.sort((a, b) => (sortKey(a) < sortKey(b) ? -1 : Number(sortKey(a) > sortKey(b)))),
    );
  }

  /** Returns the same information as `routes()`, formatted as a table for printing. */
  table(): string {
    return formatTable(this.routes());
  }

  /**
   * Returns what is mounted outside Nest's handlers, such as Bull Board, Swagger UI or static files,
   * and says which `PipelineMiddleware` guards it. The output is stable, so you can snapshot it.
   */
  async mounts(): Promise<AuditedMount[]> {
    if (!this.#hasStarted) {
      throw new Error(
        'Mounts are not known before the application starts. Call `await app.init()` first.',
      );
    }
    const mounts = (await this.outside.all()).map(auditedMount);
    const keyOf = (mount: AuditedMount): string => `${mount.path}\0${JSON.stringify(mount)}`;
    const unique = new Map(mounts.map((mount) => [keyOf(mount), mount]));
    return [...unique].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, mount]) => mount);
  }

  /** Returns the same information as `mounts()`, formatted as a table for printing. */
  async mountsTable(): Promise<string> {
    return formatMountsTable(await this.mounts());
  }

  /** @internal The HTTP routes that requests can reach, in the router's order. */
  served(): ReachableRoute[] {
    // An empty list would look like an application that has no public routes.
    if (!this.#hasStarted && this.http.groups.length === 0) {
      throw new Error(
        'Routes are not known before the application starts. For OpenAPI, give SwaggerModule.setup ' +
          'a function that makes the document. Otherwise, call `await app.init()` first.',
      );
    }
    return this.http.groups.flatMap((group) => reachableIn(group, this.config.getVersioning()));
  }

  /** @internal */
  onApplicationBootstrap(): void {
    this.#hasStarted = true;
  }
}

function httpRoute(
  { mount, versions }: ReachableRoute,
  nest: NestVersioning | undefined,
): AuditedRoute {
  const { placement, path } = mount;
  const { route } = placement;
  const method = RequestMethod[placement.method];
  const hosts = [(Reflect.getMetadata(HOST_METADATA, route.controller) ?? []) as string].flat();
  const scheme =
    route.plan.versioning?.name ?? (nest && `nest:${VersioningType[nest.type].toLowerCase()}`);
  return {
    transport: 'http',
    method,
    path,
    ...(hosts.length > 0 && { hosts: hosts.map(String) }),
    handler: route.name,
    versions: [...versions],
    versioning: stageOf(route, 'versioning', scheme && versions.length > 0 ? [scheme] : []),
    ...protectionOf(route, {
      isSafe: SAFE_METHODS.includes(method),
      skipsObjectRule: skipsObjectRule(placement) || route.skipsOwnObjectRule,
    }),
  };
}

function transportRoute(handler: TransportHandler): AuditedRoute {
  const { route, transport, kind, name, isSafe } = handler;
  return {
    transport,
    method: kind,
    path: name,
    handler: route.name,
    versions: [],
    versioning: stageOf(route, 'versioning', []),
    ...protectionOf(route, {
      isSafe,
      skipsObjectRule: handlerSkipsObjectRule(handler),
    }),
  };
}

// The keys are compared by code unit, because a locale's order differs between machines.
function sortKey({ transport, path, method, hosts, versions, handler }: AuditedRoute): string {
  return [transport, path, method, hosts, versions, handler].join('\0');
}
