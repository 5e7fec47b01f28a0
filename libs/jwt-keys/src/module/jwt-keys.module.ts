import { type DynamicModule, type FactoryProvider, Module, type Provider } from '@nestjs/common';
import { APP_GUARD, ModulesContainer } from '@nestjs/core';
import { EndpointPaths } from '../endpoints/endpoint-paths.js';
import { endpointControllers } from '../endpoints/endpoints.js';
import { TrailingSlashRoutes } from '../endpoints/trailing-slash-routes.js';
import { ConfigurationError } from '../errors/configuration-error.js';
import { HttpRoutes } from '../http/http-routes.js';
import { PipelineGuard } from '../pipeline/guards.js';
import { isRecord } from '../type-guards.js';
import type { AnyUser, AuthUser } from '../users/user.js';
import type { InjectedBy, InjectList } from './injected-types.js';
import { Lifecycle } from './lifecycle.js';
import type {
  JwtKeysAsyncOptions,
  JwtKeysOptions,
  JwtKeysOptionsFactory,
  JwtKeysShape,
} from './options.js';
import { PROVIDERS } from './providers.js';
import { OPTION_OVERRIDES, Settings } from './settings.js';

const STATIC_OPTIONS = ['users', 'endpoints', 'global'];

/**
 * Adds versioning, authentication, permissions and throttling to an application. Import it once. It
 * is global, so every module can inject its services.
 */
@Module({})
export class JwtKeysModule {
  /** @internal */
  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly routes: HttpRoutes,
    private readonly slashes: TrailingSlashRoutes,
    private readonly endpointPaths: EndpointPaths,
    modules: ModulesContainer,
  ) {
    if ([...modules.values()].filter(({ metatype }) => metatype === JwtKeysModule).length > 1) {
      throw new ConfigurationError([
        'JwtKeysModule is imported twice. Call `forRoot` once. Every module can inject its services.',
      ]);
    }
  }

  /**
   * Configures the module with one object of options. Every route then needs a logged-in user,
   * unless it has `@Public()`. The options are validated when the application starts.
   *
   * @example
   * ```ts
   * import { Module } from '@nestjs/common';
   * import { JwtKeysModule } from 'nestjs-jwt-keys';
   *
   * @Module({ imports: [JwtKeysModule.forRoot({ keys: [{ secret: process.env.JWT_SECRET }] })] })
   * export class AppModule {}
   * ```
   */
  static forRoot<U extends AnyUser = AuthUser>(options: JwtKeysOptions<U>): DynamicModule {
    // The options stay inside a factory, so that printing the module's definition shows no key.
    const useFactory = (overrides: object): Settings =>
      new Settings(isRecord(options) ? { ...options, ...overrides } : options);
    return defineModule(options ?? {}, [
      { provide: Settings, inject: [OPTION_OVERRIDES], useFactory },
    ]);
  }

  /**
   * Configures the module with options that depend on other providers. Put `users`, `endpoints` and
   * `global` next to `useFactory`, not in the object that it returns.
   *
   * @example
   * ```ts
   * import { ConfigModule, ConfigService } from '@nestjs/config';
   * import { JwtKeysModule } from 'nestjs-jwt-keys';
   *
   * JwtKeysModule.forRootAsync({
   *   imports: [ConfigModule],
   *   inject: [ConfigService],
   *   useFactory: (config) => ({ keys: [{ secret: config.getOrThrow<string>('JWT_SECRET') }] }),
   * });
   * ```
   */
  static forRootAsync<
    U extends AnyUser = AuthUser,
    const Tokens extends InjectList = InjectList,
    Injected extends unknown[] = InjectedBy<Tokens>,
  >(options: JwtKeysAsyncOptions<U, Tokens, Injected>): DynamicModule {
    const { imports, inject, useFactory, useClass, useExisting, ...staticOptions } = options;
    const factoryClass = useClass ?? useExisting;
    if ([useFactory, useClass, useExisting].filter(Boolean).length !== 1) {
      throw new ConfigurationError([
        'forRootAsync: give one of useFactory, useClass and useExisting.',
      ]);
    }
    const make: FactoryProvider['useFactory'] =
      useFactory ?? ((factory: JwtKeysOptionsFactory): unknown => factory.createJwtKeysOptions());
    const settings: Provider = {
      provide: Settings,
      // The overrides come last, so that Nest's errors give the index of the application's own list.
      inject: [...(factoryClass ? [factoryClass] : (inject ?? [])), OPTION_OVERRIDES],
      useFactory: async (...injected: unknown[]) => {
        const overrides = injected.pop() as object;
        return mergeSettings(staticOptions, await make(...injected), overrides);
      },
    };
    return {
      ...defineModule(staticOptions, useClass ? [settings, useClass] : [settings]),
      imports,
    };
  }

  /** @internal Nest calls it once every provider exists, and before it registers any route. */
  async configure(): Promise<void> {
    await this.lifecycle.start();
    this.endpointPaths.beforeRegistration();
    this.slashes.beforeRegistration();
    this.routes.beforeRegistration();
  }

  /** @internal Nest does not call `configure` in an application without HTTP, so that starts here. */
  async onModuleInit(): Promise<void> {
    await this.lifecycle.start();
    const errors = this.routes.afterRegistration();
    if (errors.length > 0) throw new ConfigurationError(errors);
  }

  /** @internal */
  onApplicationShutdown(): Promise<void> {
    return this.lifecycle.stop();
  }
}

function defineModule<U extends AnyUser>(
  staticOptions: JwtKeysShape<U>,
  own: Provider[],
): DynamicModule {
  const guard =
    staticOptions.global === false ? [] : [{ provide: APP_GUARD, useExisting: PipelineGuard }];
  return {
    module: JwtKeysModule,
    global: true,
    controllers: endpointControllers(staticOptions.endpoints),
    providers: [
      { provide: OPTION_OVERRIDES, useValue: {} },
      ...own,
      ...PROVIDERS,
      Lifecycle,
      ...guard,
    ],
    exports: PROVIDERS.map((provider) => ('provide' in provider ? provider.provide : provider)),
  };
}

function mergeSettings(staticOptions: object, config: unknown, overrides: object): Settings {
  if (!isRecord(config)) {
    throw new ConfigurationError([
      'forRootAsync: the factory returned no object. Return the options from it.',
    ]);
  }
  const misplaced = [
    ...STATIC_OPTIONS.filter((name) => name in config).map(
      (name) =>
        `${name}: put this option next to \`useFactory\`, not in the object that it returns.`,
    ),
    ...Object.keys(staticOptions)
      .filter((name) => !STATIC_OPTIONS.includes(name))
      .map(
        (name) =>
          `${name}: put this option in the object that \`useFactory\` returns. Only ${STATIC_OPTIONS.join(', ')} go next to it.`,
      ),
  ];
  return new Settings({ ...config, ...staticOptions, ...overrides }, misplaced);
}
