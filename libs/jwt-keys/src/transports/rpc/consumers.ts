import { Injectable } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { Declarations } from '../../declarations/declarations.js';
import { headersAdvice } from '../../pipeline/context-settings.js';
import { PipelineSettings } from '../../pipeline/pipeline-settings.js';
import { logger } from '../../reporting/logger.js';
import { NO_STAGES } from '../../request/stages.js';
import { unenforcedDecorators } from '../../startup/enforcement.js';
import { RouteCompiler } from '../../startup/route-compiler.js';
import { grpcNameOf } from '../../third-party/grpc-calls.js';
import {
  canInterceptMessages,
  type Consumer,
  consumersOf,
} from '../../third-party/microservices-servers.js';
import type { Component } from '../../third-party/nest-components.js';
import type { HandlerDiscovery, TransportHandler } from '../contract/transport-definition.js';
import { Messages } from './messages.js';

/** Compiles the handlers of `@nestjs/microservices` that `contexts` checks, and reports the rest. */
@Injectable()
export class Consumers implements HandlerDiscovery {
  constructor(
    private readonly settings: PipelineSettings,
    private readonly compiler: RouteCompiler,
    private readonly messages: Messages,
    private readonly modules: ModulesContainer,
  ) {}

  async discover(components: readonly Component[]): Promise<TransportHandler[]> {
    const { checksGrpc, withHeaders } = this.settings.contexts;
    const handlers: TransportHandler[] = [];
    const unchecked: Consumer[] = [];
    for (const consumer of consumersOf(components)) {
      const isChecked = consumer.isGrpc ? checksGrpc : withHeaders.has('rpc');
      if (isChecked) handlers.push(await this.compile(consumer));
      else unchecked.push(consumer);
    }
    if (handlers.length > 0 && !canInterceptMessages(this.modules)) {
      this.compiler.errors.add(
        'contexts.rpc: this release of Nest cannot check the messages of a hybrid application. ' +
          'Run `npm update @nestjs/core @nestjs/microservices`.',
      );
    }
    if (unchecked.length > 0) this.warnAbout(unchecked);
    for (const consumer of unchecked) this.checkDecorators(consumer);
    // A route that has an error lacks the policy that caused it.
    if (this.compiler.errors.size === 0) this.messages.start();
    return handlers;
  }

  private async compile(consumer: Consumer): Promise<TransportHandler> {
    const { module, type, name, patterns, isGrpc, isEvent } = consumer;
    return {
      route: await this.compiler.compile({ module, controller: type, methodName: name }, {}),
      transport: isGrpc ? 'grpc' : 'rpc',
      kind: isGrpc ? 'call' : isEvent ? 'event' : 'message',
      name: patterns.map(isGrpc ? grpcNameOf : patternName).join(', '),
      isSafe: false,
    };
  }

  private warnAbout(consumers: readonly Consumer[]): void {
    const { contexts, isGlobal } = this.settings;
    if (contexts.allowed.has('rpc') || this.messages.globalGuards.length === 0) return;
    const labels = consumers.map(({ label }) => label).join(', ');
    const isDenied = contexts.denied.has('rpc');
    if (contexts.checksGrpc) {
      logger.warn(
        `Every message to ${labels} will be denied, because \`rpc: 'grpc'\` checks only gRPC. ` +
          `Set ${headersAdvice('rpc')}, which checks gRPC calls too.`,
      );
    } else if (!isDenied) {
      logger.warn(
        `Every message to ${labels} will be denied. ${adviceFor(consumers)} If the messages should ` +
          "be denied, set `rpc: 'deny'`. `rpc: 'allow'` turns off all checks, for every handler of " +
          'every microservice, including gRPC methods and MCP tools.',
      );
    }
    const isIntercepted = isGlobal || isDenied || contexts.checksGrpc;
    if (isIntercepted && canInterceptMessages(this.modules)) return;
    logger.warn(
      `In a hybrid application, no global guard runs for ${labels}, so anyone can call them. ` +
        'Pass `{ inheritAppConfig: true }` to `connectMicroservice`.',
    );
  }

  private checkDecorators(consumer: Consumer): void {
    const { type, name, label } = consumer;
    const decorators = unenforcedDecorators(new Declarations(type, name, {}), NO_STAGES);
    if (decorators.length === 0) return;
    this.compiler.errors.add(
      `${label}: no guard will enforce ${decorators.join(' and ')}, because \`contexts\` does not ` +
        `say where its credentials are. ${adviceFor([consumer])} Or remove the decorator. If it is ` +
        'on the class, put @Public() and @SkipThrottle() on the method.',
    );
  }
}

function adviceFor(consumers: readonly Consumer[]): string {
  return consumers.every(({ isGrpc }) => isGrpc)
    ? "To check the metadata of each call, set `contexts: { rpc: 'grpc' }`."
    : `To check the credentials of each message, set ${headersAdvice('rpc')}.`;
}

function patternName(pattern: unknown): string {
  const isReadable = typeof pattern === 'string' || pattern instanceof RegExp;
  return isReadable ? String(pattern) : JSON.stringify(pattern);
}
