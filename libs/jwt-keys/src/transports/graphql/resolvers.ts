import { Injectable } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { andThen } from '../../async/awaitable.js';
import { PipelineSettings } from '../../pipeline/pipeline-settings.js';
import type { Route } from '../../pipeline/route.js';
import type { TransportTraits } from '../../pipeline/transport-traits.js';
import { logger } from '../../reporting/logger.js';
import { hasAnyStage } from '../../request/stages.js';
import { stagesOf } from '../../startup/enforcement.js';
import { RouteCompiler } from '../../startup/route-compiler.js';
import { strayDecorators } from '../../startup/stray-decorators.js';
import { fieldOf, isReference, type ResolverField } from '../../third-party/graphql-metadata.js';
import {
  type GraphqlOptions,
  graphqlOptionsOf,
  type MakeContext,
  requestGivenToContext,
  wrapContextFactory,
} from '../../third-party/graphql-module-options.js';
import { entityNamesOf, schemaClassesOf } from '../../third-party/graphql-schemas.js';
import { type Component, methodsOf } from '../../third-party/nest-components.js';
import { enhancersOf } from '../../third-party/nest-enhancers.js';
import { isRecord } from '../../type-guards.js';
import type { HandlerDiscovery, TransportHandler } from '../contract/transport-definition.js';
import { throwAsGraphql } from './graphql-errors.js';

const ENABLE_GUARDS_HINT = "Set `fieldResolverEnhancers: ['guards', 'filters']` in GraphQLModule";

/** Finds and compiles the application's GraphQL resolvers. */
@Injectable()
export class Resolvers implements HandlerDiscovery {
  /** Every resolver. The list is empty until the application has started. */
  handlers: readonly TransportHandler[] = [];
  /** The field resolvers that the module's permissions would protect, if Nest ran guards there. */
  #whyUnguarded: readonly TransportHandler[] = [];

  constructor(
    private readonly settings: PipelineSettings,
    private readonly modules: ModulesContainer,
    private readonly compiler: RouteCompiler,
  ) {}

  async discover(components: readonly Component[]): Promise<TransportHandler[]> {
    const schemas = graphqlOptionsOf(this.modules);
    const fieldsHave = (enhancer: string): boolean =>
      schemas.every((options) => options.fieldResolverEnhancers?.includes(enhancer));
    const handlers: TransportHandler[] = [];
    for (const { module, type } of components.filter((one) => !one.isController)) {
      for (const { name: methodName, body } of methodsOf(type)) {
        const field = fieldOf(type, methodName, body);
        if (field === undefined) continue;
        const traits = this.traitsOf(field.kind, isReference(field.name, body), fieldsHave);
        const route = await this.compiler.compile({ module, controller: type, methodName }, traits);
        handlers.push({ route, transport: 'graphql', isSafe: field.kind !== 'mutation', ...field });
      }
    }
    this.handlers = handlers;
    if (this.settings.contexts.allowed.has('graphql')) return handlers;
    if (handlers.some(({ route }) => hasAnyStage(route.plan.enforced))) this.checkContexts(schemas);
    const fields = handlers.filter(({ kind }) => kind === 'field');
    if (!fieldsHave('guards')) this.reportUnguarded(fields);
    return handlers;
  }

  /** Checks the schemas, which `GraphQLModule` builds in its `onModuleInit`. */
  checkAfterInit(components: readonly Component[]): string[] {
    const listed = new Set(components.map(({ type }) => type));
    const types = schemaClassesOf(components).filter((type) => !listed.has(type));
    const errors = strayDecorators(types, new Set(), []).map(
      (error) => `${error} A GraphQL type is protected by the resolvers that return it.`,
    );
    return [...errors, ...this.checkEntities(components)];
  }

  /** Federation's `_entities` query reaches an entity's resolvers without passing a root field. */
  private checkEntities(components: readonly Component[]): string[] {
    const entities = entityNamesOf(components);
    return this.#whyUnguarded
      .filter(({ name }) => entities.some((entity) => name.startsWith(`${entity}.`)))
      .filter(({ route }) => !admitsAnonymous(route))
      .map(
        ({ route }) =>
          `${route.name}: anyone can call it with an \`_entities\` query, because Nest runs no ` +
          `guard for it. ${ENABLE_GUARDS_HINT}, or mark it @Public().`,
      );
  }

  private traitsOf(
    kind: ResolverField['kind'],
    resolvesReference: boolean,
    fieldsHave: (enhancer: string) => boolean,
  ): TransportTraits {
    const isField = kind === 'field';
    // A reference resolver has no root field above it, so it is throttled as a root field.
    const isNested = isField && !(resolvesReference && fieldsHave('guards'));
    let whyUnguarded: string | undefined;
    let whyNoVersionedResponse: string | undefined;
    if (this.settings.contexts.allowed.has('graphql')) {
      whyUnguarded = whyNoVersionedResponse =
        "`contexts: { graphql: 'allow' }` turns off all checks for resolvers. Remove that option or the decorator.";
    } else if (isField && !fieldsHave('guards')) {
      whyUnguarded = `Nest runs no guard for a field resolver. ${ENABLE_GUARDS_HINT}, or mark the field @Public().`;
    }
    if (kind === 'subscription') {
      whyNoVersionedResponse = "Use the subscription's `resolve` option.";
    }
    if (isField && !fieldsHave('interceptors')) {
      whyNoVersionedResponse ??= "Add 'interceptors' to `fieldResolverEnhancers` in GraphQLModule.";
    }
    const throwFormatted = isField && !fieldsHave('filters') ? throwAsGraphql : undefined;
    return { isNested, throwFormatted, whyUnguarded, whyNoVersionedResponse };
  }

  /**
   * Rejects a shared `context` object. Nest 11 writes the first request into it, so every later
   * client would be authenticated as the first.
   */
  private checkContexts(schemas: readonly GraphqlOptions[]): void {
    for (const options of schemas) wrapContextFactory(options, rejectSharedContext);
    if (!schemas.some(({ context }) => isRecord(context))) return;
    this.compiler.errors.add(
      "GraphQLModule: its `context` is one object for all callers, so they could get each other's user. " +
        'Use a function that returns a new object: `context: () => ({ ... })`.',
    );
  }

  private reportUnguarded(fields: readonly TransportHandler[]): void {
    const routes = fields.map(({ route }) => route);
    for (const { name } of routes.filter(({ handler }) =>
      hasAnyStage(stagesOf(enhancersOf(Object, handler))),
    )) {
      this.compiler.errors.add(
        `${name}: Nest runs no guard for a field resolver. ${ENABLE_GUARDS_HINT}.`,
      );
    }
    const skipped = fields.filter(({ route: { controller, handler, plan } }) => {
      const { source, value } = plan.declarations.get('permissions');
      const expectsGuard =
        this.settings.isGlobal || hasAnyStage(stagesOf(enhancersOf(controller, handler)));
      return expectsGuard && source === 'module' && value.length > 0;
    });
    this.#whyUnguarded = skipped;
    if (skipped.length === 0) return;
    logger.warn(
      `Nest runs no guard for field resolvers, so anyone who can read the parent object can read ` +
        `${skipped.map(({ route }) => route.name).join(', ')}. ${ENABLE_GUARDS_HINT}, or mark them @Public().`,
    );
  }
}

function admitsAnonymous({ plan }: Route): boolean {
  return plan.stages.permissions.allowsAnonymous({ isSafe: true, checksObject: false }) === true;
}

/** Wraps a `context` function, so that it throws if it returns one object for two requests. */
function rejectSharedContext(make: MakeContext): MakeContext {
  const owners = new WeakMap<object, unknown>();
  return (...given) =>
    andThen(make(...given), (context) => {
      if (!isRecord(context)) return context;
      const request = requestGivenToContext(given[0]);
      if (!owners.has(context)) owners.set(context, request);
      if (owners.get(context) === request) return context;
      throw new Error("GraphQLModule's `context` must return a new object for each request.");
    });
}
