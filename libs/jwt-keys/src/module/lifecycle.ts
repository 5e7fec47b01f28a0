import { Inject, Injectable } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { CredentialChecker } from '../authentication/credential-checker.js';
import { checkCaches } from '../caching/caches.js';
import { LiveConnections } from '../connections/live-connections.js';
import { endpointOf } from '../endpoints/endpoints.js';
import { protectOwnRoutes } from '../endpoints/global-interceptors.js';
import { ConfigurationError } from '../errors/configuration-error.js';
import { HttpRoutes } from '../http/http-routes.js';
import { OwnKeys } from '../keys/ring/key-source.js';
import { OutsideMounts } from '../middleware/outside-mounts.js';
import { PipelineMiddleware } from '../middleware/pipeline-middleware.js';
import { messageOf } from '../reporting/log-text.js';
import { PolicyResolver } from '../startup/policy-resolver.js';
import { RouteCompiler } from '../startup/route-compiler.js';
import { warnAboutUnusedRates } from '../startup/route-warnings.js';
import { checkCacheable, checkUserProvider, findByIdErrors } from '../startup/user-checks.js';
import { Stores } from '../stores/stores.js';
import type { Issuers } from '../tokens/authority.js';
import { TransportHandlers } from '../transports/transport-handlers.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import { ISSUERS } from './providers.js';
import { Settings } from './settings.js';

/** Runs the start-up steps that need every module to exist, and closes resources at shutdown. */
@Injectable()
export class Lifecycle {
  #started: Promise<void> | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly users: UserProviderRef,
    private readonly credentials: CredentialChecker,
    private readonly resolver: PolicyResolver,
    private readonly compiler: RouteCompiler,
    private readonly routes: HttpRoutes,
    private readonly transports: TransportHandlers,
    private readonly connections: LiveConnections,
    private readonly stores: Stores,
    private readonly config: ApplicationConfig,
    private readonly middleware: PipelineMiddleware,
    private readonly outside: OutsideMounts,
    @Inject(OwnKeys) private readonly keys: OwnKeys | null,
    @Inject(ISSUERS) private readonly issuers: Issuers | null,
  ) {}

  /**
   * Resolves `users` and every route's policies, once. Throws one error that lists every problem.
   */
  start(): Promise<void> {
    return (this.#started ??= this.resolveAll());
  }

  /** When Nest calls this hook, each `GraphQLModule` has built its schema, and middleware is bound. */
  async onApplicationBootstrap(): Promise<void> {
    const errors = this.transports.checkSchemas();
    if (errors.length > 0) throw new ConfigurationError(errors);
    await this.middleware.activateAll();
    this.outside.warn();
  }

  async stop(): Promise<void> {
    this.connections.stop();
    this.issuers?.close();
    await this.keys?.close();
    await this.stores.close();
  }

  private async resolveAll(): Promise<void> {
    await this.resolveUsers();
    await this.compiler.checkDefaults();
    await this.routes.discover();
    await this.transports.discover();
    const middleware = await this.middleware.compileAll();
    const { routes } = this.compiler;
    const applicationRoutes = [...routes].filter(
      ([{ controller }]) => endpointOf(controller) === undefined,
    );
    const errors = [
      ...this.endpointErrors(),
      ...findByIdErrors(this.users, this.optionsThatFindById()),
      ...new Set([...this.compiler.errors, ...middleware.errors]),
      ...checkCaches(applicationRoutes, this.config),
    ];
    if (errors.length > 0) throw new ConfigurationError(errors);
    if (applicationRoutes.length < routes.size) protectOwnRoutes(this.config);
    warnAboutUnusedRates(this.settings.throttling.rates, [...routes.keys(), ...middleware.routes]);
  }

  private async resolveUsers(): Promise<void> {
    if (this.settings.users === undefined) return;
    try {
      const provider = await this.resolver.instanceOf(this.settings.users);
      checkUserProvider(provider);
      if (this.settings.tokens.userCache) checkCacheable(provider);
      this.users.use(provider);
    } catch (error) {
      throw new ConfigurationError([`users: ${messageOf(error)}`]);
    }
  }

  private optionsThatFindById(): string[] {
    const { devices, endpoints } = this.settings;
    const impersonates = endpoints.routes.some(
      ({ definition }) => definition.name === 'impersonate',
    );
    return [
      ...(devices.enabled ? [devices.option] : []),
      ...(impersonates ? ['endpoints.impersonate'] : []),
    ];
  }

  /** Finds the routes and features that cannot work with the users and keys that were loaded. */
  private endpointErrors(): string[] {
    const definitions = this.settings.endpoints.routes.map(({ definition }) => definition);
    const errors: string[] = [];
    for (const { name, checksPassword } of definitions) {
      if (!checksPassword || this.credentials.available) continue;
      errors.push(
        `endpoints.${name}: logging in needs \`users\` with a \`verifyCredentials\` method. ` +
          `Add one, or remove the route with \`endpoints: { ${name}: false }\`.`,
      );
    }
    if (this.keys?.canSign !== false) return errors;
    const needsSigner = 'needs a key that can sign, and `keys` has only public ones.';
    for (const { name } of definitions.filter((one) => one.needsSigningKey)) {
      errors.push(
        `endpoints.${name}: ${needsSigner} Remove the route with \`endpoints: { ${name}: false }\`.`,
      );
    }
    const { enabled, option } = this.settings.devices;
    return enabled ? [...errors, `${option}: ${needsSigner}`] : errors;
  }
}
