import { type CanActivate, Injectable } from '@nestjs/common';
import { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { Unavailable } from '../../errors/refusals.js';
import { PipelineGuard } from '../../pipeline/guards.js';
import { PipelineSettings } from '../../pipeline/pipeline-settings.js';
import type { Route } from '../../pipeline/route.js';
import { logger } from '../../reporting/logger.js';
import { hasAnyStage } from '../../request/stages.js';
import { stagesOf } from '../../startup/enforcement.js';
import { RouteCompiler } from '../../startup/route-compiler.js';
import { type Component, metadataOf } from '../../third-party/nest-components.js';
import { GUARDS_METADATA } from '../../third-party/nest-metadata.js';
import { type GatewayHooks, interceptGateways } from '../../third-party/websockets-binding.js';
import { singletonOf } from '../../third-party/websockets-enhancers.js';
import {
  isGateway,
  messageHandlersOf,
  namespaceOrPathOf,
  parametersOf,
} from '../../third-party/websockets-metadata.js';
import type { HandlerDiscovery, TransportHandler } from '../contract/transport-definition.js';
import { addGatewayFilter, catchConnectionRefusals } from './gateway.filter.js';
import type { GatewayPlan } from './gateway-plan.js';
import { SocketMessages } from './socket-messages.js';
import { guardHandshakes } from './socket-servers.js';
import { Sockets } from './sockets.js';

const HANDSHAKE = 'handleConnection';

/** A gateway's link to its server. Nest binds gateways before any route has been compiled. */
interface Binding {
  server?: object;
  plan?: GatewayPlan;
  /** The reason why the gateway's handshakes cannot be checked, if there is one. */
  problem?: string;
}

/**
 * Compiles the gateways, and connects them to `Sockets`. Guards alone are not enough, because none
 * runs for a handshake, and Nest 11 runs no global guard for a message.
 */
@Injectable()
export class Gateways implements HandlerDiscovery {
  readonly #bindings = new Map<object, Binding>();

  constructor(
    private readonly settings: PipelineSettings,
    private readonly config: ApplicationConfig,
    modules: ModulesContainer,
    private readonly compiler: RouteCompiler,
    private readonly guard: PipelineGuard,
    private readonly sockets: Sockets,
    private readonly messages: SocketMessages,
  ) {
    if (settings.contexts.allowed.has('ws')) return;
    interceptGateways(config, modules, (gateway) => this.hooksFor(gateway));
  }

  async discover(components: readonly Component[]): Promise<TransportHandler[]> {
    const handlers: TransportHandler[] = [];
    for (const gateway of components.filter(isGateway)) {
      handlers.push(...(await this.compile(gateway)));
    }
    this.warnOfSharedServers();
    return handlers;
  }

  private hooksFor({ module, type, instance }: Component): GatewayHooks {
    const binding: Binding = {};
    this.#bindings.set(instance, binding);
    addGatewayFilter(type);
    catchConnectionRefusals(instance, () => binding.plan?.handshake, module);
    return {
      onServer: (server) => {
        binding.server = server;
        binding.problem = guardHandshakes(server, async (pending) => {
          if (binding.plan) return this.sockets.admit(binding.plan, pending);
          throw new Unavailable('overloaded', 'the application is still starting');
        });
      },
      acceptClient: (client, request) => this.sockets.open(binding.plan, client, request),
      wrapHandlers: (client, handlers) =>
        binding.plan ? this.messages.guardMessages(binding.plan, client, handlers) : handlers,
    };
  }

  private async compile({ module, type, instance }: Component): Promise<TransportHandler[]> {
    const whyUnguarded = this.settings.contexts.allowed.has('ws')
      ? "`contexts: { ws: 'allow' }` turns off all checks for gateways. Remove that option or the decorator."
      : undefined;
    const traits = { whyUnguarded };
    const compile = (methodName: string): Promise<Route> =>
      this.compiler.compile({ module, controller: type, methodName }, traits);
    const handshake = await compile(HANDSHAKE);
    const messages: (GatewayPlan['messages'][number] & { name: string })[] = [];
    for (const { name, pattern } of messageHandlersOf(type)) {
      const label = typeof pattern === 'string' ? pattern : JSON.stringify(pattern);
      messages.push({ pattern, name: label, route: await compile(name) });
    }
    if (parametersOf(type, HANDSHAKE).customParameters > 0) {
      this.compiler.errors.add(
        `${handshake.name}: Nest does not run parameter decorators for this method. Read the user from \`client.user\`.`,
      );
    }
    const globalGuards = this.settings.isGlobal
      ? [this.guard]
      : this.config.getGlobalGuards().filter((guard) => hasAnyStage(stagesOf([guard])));
    const ownGuards = [type, handshake.handler]
      .flatMap((target) => (metadataOf(GUARDS_METADATA, target) ?? []) as unknown[])
      .filter((guard) => hasAnyStage(stagesOf([guard])))
      .map((guard) => (typeof guard === 'function' ? singletonOf(guard, module) : guard));
    const binding = this.#bindings.get(instance);
    const isGuarded = [{ route: handshake }, ...messages].some(({ route }) =>
      hasAnyStage(route.plan.enforced),
    );
    if (binding !== undefined) {
      const handshakeGuards = [...globalGuards, ...ownGuards] as CanActivate[];
      binding.plan = { module, isGuarded, handshake, messages, globalGuards, handshakeGuards };
    }
    const problem = ownGuards.includes(undefined)
      ? 'a guard on the class or on handleConnection is request-scoped or transient, so it cannot check the handshake. Give the guard the default scope.'
      : this.problemOf(binding);
    if (isGuarded && problem !== undefined) this.compiler.errors.add(`${type.name}: ${problem}`);
    if (isGuarded && !hasAnyStage(handshake.plan.enforced)) {
      logger.warn(
        `Anyone can connect to ${type.name} and receive its broadcasts, because only its messages have ` +
          'a guard. Put @UseGuards(PipelineGuard) on the class.',
      );
    }
    return [
      {
        route: handshake,
        transport: 'ws',
        kind: 'connection',
        name: namespaceOrPathOf(type),
        isSafe: true,
      },
      ...messages.map(
        ({ route, name }) =>
          ({ route, transport: 'ws', kind: 'message', name, isSafe: false }) as const,
      ),
    ];
  }

  private problemOf(binding: Binding | undefined): string | undefined {
    // An application context, such as a script's, has no adapter and serves no gateway.
    if (binding?.server !== undefined || !this.config.getIoAdapter()) return binding?.problem;
    return 'the library cannot check the connections of this gateway. Make it a singleton, which is the default scope.';
  }

  private warnOfSharedServers(): void {
    const bindings = [...this.#bindings.values()];
    for (const server of new Set(bindings.map((one) => one.server))) {
      const routes = bindings.flatMap(
        (one) => (one.server === server && one.plan?.handshake) || [],
      );
      const rules = routes.map(({ plan }) =>
        plan.stages.permissions.rules.map(({ name }) => name).join(),
      );
      if (server === undefined || new Set(rules).size <= 1) continue;
      logger.warn(
        `${routes.map(({ controller }) => controller.name).join(' and ')} share their sockets, so ` +
          'a client must pass the permissions of every one of them. Give each gateway its own namespace or path.',
      );
    }
  }
}
