import { Injectable, type Type } from '@nestjs/common';
import { ModuleRef, ModulesContainer } from '@nestjs/core';
import { PipelineSettings } from '../pipeline/pipeline-settings.js';
import { Pipeline } from '../pipeline/pipeline.js';
import { logger } from '../reporting/logger.js';
import { RouteCompiler } from '../startup/route-compiler.js';
import { warnAboutObjectRules } from '../startup/route-warnings.js';
import { strayDecorators, warnOfUnlistedClasses } from '../startup/stray-decorators.js';
import { componentsOf } from '../third-party/nest-components.js';
import { TRANSPORTS } from './all-transports.js';
import type { TransportHandler } from './contract/transport-definition.js';
import { CustomContexts } from './rpc/custom-contexts.js';

/** Starts every transport in one application, and holds the handlers that the transports found. */
@Injectable()
export class TransportHandlers {
  /** The list is empty until the application has started. */
  all: readonly TransportHandler[] = [];

  constructor(
    private readonly modules: ModulesContainer,
    private readonly compiler: RouteCompiler,
    private readonly moduleRef: ModuleRef,
    private readonly pipeline: Pipeline,
    private readonly settings: PipelineSettings,
    private readonly customContexts: CustomContexts,
  ) {}

  /** Compiles every handler, and adds each problem to the compiler's errors. */
  async discover(): Promise<void> {
    const components = componentsOf(this.modules);
    const found: TransportHandler[] = [];
    for (const type of this.settings.contexts.allowed) {
      logger.log(`Every '${type}' handler runs without any check, because \`contexts\` allows it.`);
    }
    for (const { name, runner, discovery } of TRANSPORTS) {
      if (runner !== undefined) this.pipeline.addRunner(name, this.moduleRef.get(runner));
      found.push(...(await this.moduleRef.get(discovery).discover(components)));
    }
    found.push(...(await this.customContexts.discover(components, hasHandlerMetadata)));
    // A class that two modules list has one set of routes.
    this.all = [...new Map(found.map((handler) => [handler.route, handler])).values()];
    warnAboutObjectRules(this.all.filter(skipsObjectRule).map(({ route }) => route));
    const enhancers = [...this.modules.values()]
      .flatMap(({ injectables }) => [...injectables.values()])
      .flatMap(({ metatype }) => (metatype?.prototype ? (metatype as Type) : []));
    const controllers = components.filter((one) => one.isController).map(({ type }) => type);
    const classes = [...components.map(({ type }) => type), ...enhancers];
    const errors = strayDecorators(
      classes,
      new Set(controllers),
      [...this.compiler.routes.keys()],
      (method) => TRANSPORTS.some((transport) => transport.isHandlerWithoutRoute?.(method)),
    );
    for (const error of errors) this.compiler.errors.add(error);
  }

  /** Returns the errors that show only after `onModuleInit`, such as those in a GraphQL schema. */
  checkSchemas(): string[] {
    const components = componentsOf(this.modules);
    const errors = TRANSPORTS.flatMap(
      ({ discovery }) => this.moduleRef.get(discovery).checkAfterInit?.(components) ?? [],
    );
    warnOfUnlistedClasses(hasHandlerMetadata);
    return errors;
  }
}

function hasHandlerMetadata(target: object): boolean {
  return TRANSPORTS.some((transport) => transport.hasHandlerMetadata(target));
}

/**
 * Whether an object rule goes unchecked. A handler that only reads may return a list, so it is
 * reported only if it sets the rule itself. A handshake can never check an object.
 */
export function skipsObjectRule({ route, isSafe, kind }: TransportHandler): boolean {
  return isSafe && kind !== 'connection' ? route.skipsOwnObjectRule : route.skipsObjectRule;
}
