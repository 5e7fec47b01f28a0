import { isDeepStrictEqual } from 'node:util';
import type { INestApplication } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import type { OpenAPIObject, SwaggerDocumentOptions } from '@nestjs/swagger';
import { anonymousAccessOf } from '../audit/audited-route.js';
import { ANY_VERSION, type ReachableRoute } from '../audit/reachable-routes.js';
import { RouteAudit, SAFE_METHODS } from '../audit/route-audit.js';
import { endpointOf } from '../endpoints/endpoints.js';
import { Settings } from '../module/settings.js';
import type { Route } from '../pipeline/route.js';
import { hasStage, Stage } from '../request/stages.js';
import { addParameter, type Operation, type SecurityScheme } from './openapi-types.js';
import { OwnRoutes } from './own-routes.js';
import { Refusals } from './refusals.js';
import { scan } from './scan.js';
import { SecuritySchemes } from './security.js';
import { addVersions } from './versions.js';

/** `createOpenApiDocument` takes the options of `SwaggerModule.createDocument`, and two more. */
export interface OpenApiOptions extends SwaggerDocumentOptions {
  /**
   * Describes only this API version, plus the routes that have no version. By default, the document
   * describes all versions.
   */
  version?: string;
  /**
   * Sets the security schemes of authenticators, by the names that the route audit shows. By
   * default, each authenticator describes itself.
   */
  authenticators?: Readonly<Record<string, SecurityScheme>>;
}

/**
 * Use this instead of `SwaggerModule.createDocument`. It lists the paths that are really served,
 * and adds the security schemes, error responses and version parameter of each route's policies.
 * The application must have started, so pass `SwaggerModule.setup` a function that calls it.
 *
 * @example
 * ```ts
 * import type { INestApplication } from '@nestjs/common';
 * import { DocumentBuilder, SwaggerModule } from '@nestjs/swagger';
 * import { createOpenApiDocument } from 'nestjs-jwt-keys/swagger';
 *
 * export function setUpSwagger(app: INestApplication) {
 *   const config = new DocumentBuilder().setTitle('Notes').build();
 *   SwaggerModule.setup('docs', app, () => createOpenApiDocument(app, config));
 * }
 * ```
 */
export function createOpenApiDocument(
  app: INestApplication,
  config: Omit<OpenAPIObject, 'paths'>,
  options: OpenApiOptions = {},
): OpenAPIObject {
  const { version, authenticators: _, ...swaggerOptions } = options;
  const served = app.get(RouteAudit).served();
  const routes = [...new Set(served.map(routeOf))];
  const { document, operations } = scan(app, routes, config, swaggerOptions);
  const writer = new PathWriter(app, document, options);

  const sharedOperations = new Map<string, SharedOperation>();
  for (const one of version === undefined ? served : inVersion(served, version)) {
    const path = writer.templateOf(one.mount.path);
    for (const [method, operation] of Object.entries(operations.get(routeOf(one)) ?? {})) {
      // This key is not an operation. It holds the methods for which OpenAPI has no field.
      if (method === 'additionalOperations') continue;
      const key = `${method} ${path.replace(/\{[^}]*\}/g, '{}')}`;
      const shared = sharedOperations.get(key) ?? { path, method, candidates: [] };
      shared.candidates.push({ ...one, operation });
      sharedOperations.set(key, shared);
    }
  }
  for (const shared of sharedOperations.values()) writer.write(shared);
  return document;
}

type Candidate = ReachableRoute & { readonly operation: Operation };

/** One operation of the document, and the handlers that share it. */
interface SharedOperation {
  readonly path: string;
  readonly method: string;
  readonly candidates: Candidate[];
}

class PathWriter {
  readonly #config: ApplicationConfig;
  readonly #schemes: SecuritySchemes;
  readonly #refusals: Refusals;
  readonly #own: OwnRoutes;
  readonly #ids = new Set<string>();

  constructor(
    app: INestApplication,
    private readonly document: OpenAPIObject,
    private readonly options: OpenApiOptions,
  ) {
    const { sources, errors, failedAttempts, endpoints, devices } = app.get(Settings);
    this.#config = app.get(ApplicationConfig);
    this.#schemes = new SecuritySchemes(document, options.authenticators);
    this.#refusals = new Refusals(document, {
      format: errors.format,
      limitsPasswords: failedAttempts !== undefined,
    });
    this.#own = new OwnRoutes(
      this.#refusals,
      {
        loginField: endpoints.loginField,
        hasCustomResponse: endpoints.response !== undefined,
        hasJwtCookie: sources.cookie !== undefined,
        hasDevices: devices.enabled,
        rotatesDevices: devices.rotate,
        hasRefreshTokens: devices.hasRefreshTokens,
        refreshCookie: devices.cookie?.name,
        fields: endpoints.fields,
      },
      endpoints.routes,
    );
  }

  /** Turns a router's pattern into an OpenAPI path, which has no optional parts. */
  templateOf(pattern: string): string {
    const prefix = `/${this.#config.getGlobalPrefix()}/`.replace(/\/+/g, '/');
    const dropsPrefix = this.options.ignoreGlobalPrefix && `${pattern}/`.startsWith(prefix);
    const path = (dropsPrefix ? pattern.slice(prefix.length - 1) : pattern)
      .replace(/[{}]/g, '')
      .replace(/\\:|::|\[:\]|:([\w$]+)(?:\([^)]*\))?\??|\*([\w$]*)|\(\.\*\)/g, (all, name, rest) =>
        name || !all.includes(':') ? `{${name || rest || 'path'}}` : ':',
      );
    return path || '/';
  }

  write({ path, method, candidates: all }: SharedOperation): void {
    const candidates = reachable(all);
    const main = candidates.find(servesDefault) ?? (candidates[0] as Candidate);
    const operation = this.describe(main, method);
    for (const other of candidates.filter((one) => one !== main)) {
      merge(operation, this.describe(other, method));
    }
    const versions = [...new Set([main, ...candidates].flatMap((one) => one.versions))];
    addVersions(operation, routeOf(main), versions, this.#config.getVersioning());
    fitPathParameters(operation, path, this.templateOf(main.mount.path));
    operation.operationId = this.idOf(main, operation.operationId ?? '');
    Object.assign((this.document.paths[path] ??= {}), { [method]: operation });
  }

  private describe(candidate: Candidate, method: string): Operation {
    const route = routeOf(candidate);
    const isSafe = SAFE_METHODS.includes(method.toUpperCase());
    const operation = copyOf(candidate.operation);
    const endpoint = endpointOf(route.controller);
    if (endpoint !== undefined) {
      const {
        parameters = [],
        responses,
        ...own
      } = this.#own.describe(endpoint, route.plan.methodName);
      for (const one of parameters) if ('name' in one) addParameter(operation, one);
      Object.assign(operation, own, { responses: { ...operation.responses, ...responses } });
    }
    operation.responses = { ...this.#refusals.of(route, isSafe), ...operation.responses };
    const security = operation.security ?? this.securityOf(route, isSafe);
    return security === undefined ? operation : { ...operation, security };
  }

  /**
   * Returns `undefined` if the security is unknown, so that the document's own `security` applies.
   */
  private securityOf(route: Route, isSafe: boolean): Operation['security'] {
    const { enforced, stages } = route.plan;
    if (!hasStage(enforced, Stage.authentication)) return undefined;
    const isOpen = anonymousAccessOf(route, isSafe) === 'admitted';
    const names = this.#schemes.namesOf(stages.authentication.chain);
    if (names.length === 0) return isOpen ? [] : undefined;
    return [...names.map((name) => ({ [name]: [] })), ...(isOpen ? [{}] : [])];
  }

  /** The scan ignores versions, so a generated id is generated again with the path's version. */
  private idOf({ mount }: Candidate, scanned: string): string {
    const { controller, plan } = mount.placement.route;
    const make =
      this.options.operationIdFactory ?? ((...parts): string => parts.filter(Boolean).join('_'));
    const isGenerated = scanned === make(controller.name, plan.methodName);
    const wanted = isGenerated ? make(controller.name, plan.methodName, mount.version) : scanned;
    let id = this.#ids.has(wanted) && mount.version ? `${wanted}_${mount.version}` : wanted;
    for (let n = 2; this.#ids.has(id); n++) id = `${wanted}_${n}`;
    this.#ids.add(id);
    return id;
  }
}

function routeOf({ mount }: ReachableRoute): Route {
  return mount.placement.route;
}

function inVersion(served: readonly ReachableRoute[], version: string): ReachableRoute[] {
  if (
    !served.some(({ versions }) => versions.includes(version) || versions.includes(ANY_VERSION))
  ) {
    throw new RangeError(`No route serves the version '${version}'.`);
  }
  // Handlers that name the version come first, so that they win over a handler for any version.
  const versioned = [version, ANY_VERSION].flatMap((wanted) =>
    served.filter(({ versions }) => versions.includes(wanted)),
  );
  return [
    ...versioned.map(({ mount }) => ({ mount, versions: [version] })),
    ...served.filter(({ versions }) => versions.length === 0),
  ];
}

/**
 * Leaves out a handler if earlier handlers serve all of its versions, such as `@All()` after
 * `@Get()`.
 */
function reachable(candidates: readonly Candidate[]): Candidate[] {
  const seen = new Set<string>();
  return candidates.filter(({ versions }) => {
    const fresh = (versions.length > 0 ? versions : ['']).filter((one) => !seen.has(one));
    for (const version of fresh) seen.add(version);
    return fresh.length > 0;
  });
}

function servesDefault(served: ReachableRoute): boolean {
  const fallback = routeOf(served).plan.versioning?.settings.default;
  return served.versions.includes(fallback ?? ANY_VERSION);
}

/**
 * One operation describes all versions, so it also gets the responses and security of the other
 * handlers.
 */
function merge(operation: Operation, other: Operation): void {
  operation.responses = { ...other.responses, ...operation.responses };
  if (operation.security === undefined && other.security === undefined) return;
  const requirements = [operation, other].flatMap(({ security }) =>
    security?.length === 0 ? [{}] : (security ?? []),
  );
  operation.security = requirements.filter(
    (requirement, index) =>
      requirements.findIndex((other) => isDeepStrictEqual(requirement, other)) === index,
  );
}

/**
 * OpenAPI requires a description of each parameter in the path, and allows no other path
 * parameters.
 */
function fitPathParameters(operation: Operation, path: string, ownPath: string): void {
  const namesIn = (text: string): string[] => text.match(/(?<=\{)[^}]+/g) ?? [];
  const [names, ownNames] = [namesIn(path), namesIn(ownPath)];
  operation.parameters = (operation.parameters ?? []).flatMap((one) => {
    if (!('in' in one) || one.in !== 'path') return [one];
    const name = names[ownNames.indexOf(one.name)];
    return name === undefined ? [] : [{ ...one, name }];
  });
  for (const name of names) {
    addParameter(operation, { name, in: 'path', required: true, schema: { type: 'string' } });
  }
}

// The copy goes through JSON, as the document will, because an example may be an instance of any
// class.
function copyOf(operation: Operation): Operation {
  return JSON.parse(JSON.stringify(operation)) as Operation;
}
