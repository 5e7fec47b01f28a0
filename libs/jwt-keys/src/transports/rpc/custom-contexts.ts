import { type ExecutionContext, Injectable, type Type } from '@nestjs/common';
import { declarationsIn } from '../../declarations/declaration-log.js';
import { classAndBases, declarationsOn } from '../../declarations/declarations.js';
import { ConfigurationError } from '../../errors/configuration-error.js';
import type { ContextOptions } from '../../pipeline/context-settings.js';
import { PipelineSettings } from '../../pipeline/pipeline-settings.js';
import { Pipeline } from '../../pipeline/pipeline.js';
import { RouteTable } from '../../pipeline/route-table.js';
import type { Route } from '../../pipeline/route.js';
import { logger } from '../../reporting/logger.js';
import { rememberState } from '../../request/contexts.js';
import { Stage, type StageSet } from '../../request/stages.js';
import { RouteCompiler } from '../../startup/route-compiler.js';
import { type Component, methodsOf } from '../../third-party/nest-components.js';
import type { TransportHandler } from '../contract/transport-definition.js';
import { senderOf } from './context-headers.js';
import { type MessageState, MessageStates } from './message-state.js';

/** The metadata keys of TypeScript, of Nest's enhancers and of this library mark no handler. */
const COMMON_METADATA = /^design:|^__\w+__$|jwt-keys/;

/**
 * Checks the calls of another package's type of context, such as a bot's, for which `contexts` has a
 * `headers` function. Only that package knows which methods are its handlers. So start-up compiles
 * the methods that have the library's decorators, and the first call of a class compiles the rest.
 */
@Injectable()
export class CustomContexts {
  readonly #types: ReadonlyMap<string, ContextOptions>;
  readonly #components = new Map<Type, Component>();
  readonly #compiledClasses = new Map<Type, Promise<void>>();
  readonly #routes = new Map<Type, Map<object, Route>>();
  /** Nest gives every guard and interceptor of one call the same array of arguments. */
  readonly #states = new WeakMap<object, MessageState>();

  constructor(
    settings: PipelineSettings,
    private readonly pipeline: Pipeline,
    private readonly compiler: RouteCompiler,
    private readonly table: RouteTable,
    private readonly states: MessageStates,
  ) {
    this.#types = new Map([...settings.contexts.withHeaders].filter(([type]) => type !== 'rpc'));
  }

  /** Call it after the transports have compiled their handlers. */
  async discover(
    components: readonly Component[],
    belongsToTransport: (target: object) => boolean,
  ): Promise<TransportHandler[]> {
    if (this.#types.size === 0) return [];
    const transport = [...this.#types.keys()].join(', ');
    const handlers: TransportHandler[] = [];
    for (const component of components) {
      if (this.#components.has(component.type)) continue;
      this.#components.set(component.type, component);
      for (const { name, body } of this.decoratedHandlersOf(component, belongsToTransport)) {
        const route = await this.compile(component, name);
        this.remember(component.type, body, route);
        handlers.push({ route, transport, kind: 'call', name, isSafe: false });
        if (hasOtherMetadata(body)) continue;
        logger.warn(
          `${route.name} has no decorator that makes it a handler. Its policies are enforced only ` +
            `if it is called in a '${transport}' context, and not if your code calls it.`,
        );
      }
    }
    // A route that has an error lacks the policy that caused it.
    if (this.compiler.errors.size > 0) return handlers;
    for (const [type, options] of this.#types) {
      this.pipeline.addRunner(type, {
        run: (context, wanted) => this.run(options, context, wanted),
      });
    }
    return handlers;
  }

  private decoratedHandlersOf(
    { type, isController }: Component,
    belongsToTransport: (target: object) => boolean,
  ): ReturnType<typeof methodsOf> {
    const declarations = classAndBases(type).flatMap(declarationsIn);
    if (declarations.length === 0) return [];
    const isOnClass = declarations.some(({ member }) => member === undefined);
    const methods = methodsOf(type).filter(
      ({ name, body }) => !this.table.named(type, name) && !belongsToTransport(body),
    );
    // In these classes, a decorator on a method that nothing marks stays a start-up error.
    const hasKnownHandlers = isController || belongsToTransport(type);
    const hasMarkedMethods = methods.some(({ body }) => hasOtherMetadata(body));
    return methods.filter(({ name, body }) => {
      const isDecorated = declarationsOn(type, name).length > 0;
      if (hasOtherMetadata(body)) return isDecorated || isOnClass;
      return !hasKnownHandlers && (isDecorated || (isOnClass && !hasMarkedMethods));
    });
  }

  private run(
    options: ContextOptions,
    context: ExecutionContext,
    wanted: StageSet,
  ): true | Promise<true> {
    const [type, handler] = [context.getClass(), context.getHandler()];
    const admit = (route: Route): true | Promise<true> =>
      this.states.admit(this.stateFor(options, context, route), wanted);
    const known = this.#routes.get(type)?.get(handler);
    if (known !== undefined) return admit(known);
    // `VersioningInterceptor` cannot wait, and a method without decorators has nothing to reshape.
    if (wanted === Stage.version) return true;
    return this.compileClass(type).then(() => {
      const route = this.table.get(type, handler);
      // A request-scoped handler may be a new wrapper for each call, which must not be kept.
      if (route.handler === handler) this.remember(type, handler, route);
      return admit(route);
    });
  }

  private stateFor(options: ContextOptions, context: ExecutionContext, route: Route): MessageState {
    const args = context.getArgs<unknown[]>();
    const known = this.#states.get(args);
    if (known?.route === route) return known;
    const readSender = () => senderOf(options, context);
    const state = this.states.create({ transport: context.getType(), route, context, readSender });
    this.#states.set(args, state);
    rememberState(context, state);
    // Parameter decorators get a copy of the array. A method without them would get the state.
    if (route.plan.declarations.get('parameters').value.length > 0) args.push(state);
    return state;
  }

  private compileClass(type: Type): Promise<void> {
    const compileAll = async (): Promise<void> => {
      const component = this.#components.get(type);
      if (component === undefined) {
        throw new Error(
          `No module lists ${type.name}, so the policies of its methods are unknown.`,
        );
      }
      for (const { name } of methodsOf(type)) await this.compile(component, name);
      const errors = [...this.compiler.errors].filter((one) => one.startsWith(type.name));
      if (errors.length > 0) throw new ConfigurationError(errors);
    };
    const compiled = this.#compiledClasses.get(type) ?? compileAll();
    this.#compiledClasses.set(type, compiled);
    return compiled;
  }

  private compile({ module, type }: Component, methodName: string): Promise<Route> {
    return this.compiler.compile({ module, controller: type, methodName }, {});
  }

  private remember(type: Type, handler: object, route: Route): void {
    this.#routes.set(
      type,
      (this.#routes.get(type) ?? new Map<object, Route>()).set(handler, route),
    );
  }
}

/** Whether a decorator of another package is on the method, which may make it a handler. */
function hasOtherMetadata(method: object): boolean {
  return (Reflect.getMetadataKeys(method) as unknown[]).some(
    (key) => !COMMON_METADATA.test(String(key)),
  );
}
