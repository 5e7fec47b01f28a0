import {
  Injectable,
  RequestMethod,
  type VersioningOptions as NestVersioning,
} from '@nestjs/common';
import { ApplicationConfig, HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { PipelineSettings } from '../pipeline/pipeline-settings.js';
import { Requests } from '../request/request-state.js';
import { RouteCompiler } from '../startup/route-compiler.js';
import { warnAboutObjectRules } from '../startup/route-warnings.js';
import { httpHandlers } from '../third-party/nest-routes.js';
import { enableNestVersioning, nestVersioningOf } from '../third-party/nest-versioning.js';
import {
  groupByMethodAndPath,
  LITERAL_URI,
  type Mount,
  parameterNames,
  PathResolver,
  type Placement,
} from '../version-routing/mounts.js';
import { conflictsIn } from '../version-routing/version-dispatch.js';
import { VersionRouter } from '../version-routing/version-router.js';

const MODIFYING_METHODS = [RequestMethod.PUT, RequestMethod.PATCH, RequestMethod.DELETE];

/** Finds the application's HTTP routes at start-up, and knows the paths of each route. */
@Injectable()
export class HttpRoutes {
  readonly placements: Placement[] = [];
  /** Each group holds the mounts that have the same method and path. */
  groups: readonly (readonly Mount[])[] = [];
  /** The versions that the library's path scheme puts into paths. */
  readonly pathVersions = new Set<string>();
  readonly #nestVersioning: NestVersioning | undefined;
  #router: VersionRouter | undefined;

  constructor(
    private readonly settings: PipelineSettings,
    private readonly compiler: RouteCompiler,
    private readonly requests: Requests,
    private readonly config: ApplicationConfig,
    private readonly modules: ModulesContainer,
    private readonly adapterHost: HttpAdapterHost,
  ) {
    const { scheme, allowed = [] } = settings.versioning ?? {};
    if (scheme !== 'path') return;
    // Nest's middleware and @nestjs/swagger learn the versioned paths from this setting. It is set
    // in the constructor, because every lifecycle hook runs too late.
    enableNestVersioning(config, { ...LITERAL_URI, defaultVersion: [...allowed] });
    this.#nestVersioning = nestVersioningOf(config);
  }

  /** Compiles every HTTP route, and adds any errors to the compiler's `errors`. */
  async discover(): Promise<void> {
    const paths = new PathResolver(this.config, this.modules);
    for (const handler of httpHandlers(this.modules)) {
      this.placements.push(...paths.placementsOf(handler, await this.compiler.compile(handler)));
    }
    const schemes = this.placements.map(({ route }) => route.plan.versioning?.settings);
    for (const settings of new Set([this.settings.versioning, ...schemes])) {
      if (settings?.scheme !== 'path') continue;
      for (const version of settings.allowed ?? []) this.pathVersions.add(version);
    }
    this.groups = groupByMethodAndPath(this.placements);
    for (const conflict of this.groups.flatMap(conflictsIn)) this.compiler.errors.add(conflict);
    if (this.isVersioned() && nestVersioningOf(this.config) !== this.#nestVersioning) {
      this.compiler.errors.add(
        'versioning: the application also calls `enableVersioning()`. Remove one of the two.',
      );
    }
    warnAboutObjectRules(this.placements.filter(skipsObjectRule).map(({ route }) => route));
  }

  /** Call this before Nest registers its routes. */
  beforeRegistration(): void {
    if (!this.isVersioned()) return;
    const { httpAdapter } = this.adapterHost;
    this.#router = new VersionRouter(httpAdapter, this.requests, this.placements, this.groups);
    this.#router.patchAdapter();
  }

  /** Call this after Nest has registered its routes. Returns the errors that must stop start-up. */
  afterRegistration(): string[] {
    return this.#router?.restoreAdapter() ?? [];
  }

  private isVersioned(): boolean {
    const hasVersionedRoute = this.placements.some(
      ({ route }) => route.plan.versioning !== undefined,
    );
    return hasVersionedRoute || this.settings.versioning !== undefined;
  }
}

/** Whether a route seems to work on a single object, but never checks its object rules. */
export function skipsObjectRule({ route, method, mounts }: Placement): boolean {
  const hasParameter = mounts.some(({ path }) => parameterNames(path).length > 0);
  return route.skipsObjectRule && (hasParameter || MODIFYING_METHODS.includes(method));
}
