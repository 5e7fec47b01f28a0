import { type ExecutionContext, Injectable } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { type Observable, throwError } from 'rxjs';
import { messageError } from '../../decisions/transport-errors.js';
import { Declarations } from '../../declarations/declarations.js';
import { Refusal } from '../../errors/refusals.js';
import { PipelineGuard } from '../../pipeline/guards.js';
import { PipelineSettings } from '../../pipeline/pipeline-settings.js';
import { logger } from '../../reporting/logger.js';
import { transportOf } from '../../request/contexts.js';
import { NO_STAGES } from '../../request/stages.js';
import { unenforcedDecorators } from '../../startup/enforcement.js';
import { RouteCompiler } from '../../startup/route-compiler.js';
import {
  canInterceptMessages,
  consumersOf,
  interceptMessages,
} from '../../third-party/microservices-servers.js';
import type { Component } from '../../third-party/nest-components.js';
import type { HandlerDiscovery } from '../contract/transport-definition.js';

/** Applies the `contexts` option to the handlers of `@nestjs/microservices`. */
@Injectable()
export class Consumers implements HandlerDiscovery {
  readonly #canIntercept: boolean;

  constructor(
    private readonly settings: PipelineSettings,
    private readonly guard: PipelineGuard,
    private readonly compiler: RouteCompiler,
    modules: ModulesContainer,
  ) {
    this.#canIntercept = canInterceptMessages(modules);
    if (!settings.isGlobal || settings.contexts.allowed.has('rpc')) return;
    // The microservice of a hybrid application has no global guards, unless it inherits them.
    interceptMessages(modules, (context) => this.rejectionOf(context));
  }

  /**
   * Consumers get no routes, so this only warns of rejected messages and reports unenforced
   * policies.
   */
  discover(components: readonly Component[]): [] {
    const { contexts, isGlobal } = this.settings;
    // A transport that is listed earlier may have compiled some consumers as its own handlers.
    const compiled = [...this.compiler.routes.keys()].filter(
      ({ plan }) => plan.traits !== undefined,
    );
    const consumers = consumersOf(components).filter(
      ({ type, body }) =>
        !compiled.some(({ controller, handler }) => controller === type && handler === body),
    );
    if (consumers.length > 0 && isGlobal && !contexts.allowed.has('rpc')) {
      if (!contexts.denied.has('rpc')) {
        logger.warn(
          `Every message to ${consumers.map(({ label }) => label).join(', ')} will be refused. ` +
            "Set `contexts: { rpc: 'allow' }` to let them in unchecked, or 'deny' if that is meant.",
        );
      }
      if (!this.#canIntercept) {
        logger.warn(
          'With this release of Nest, `connectMicroservice` needs `inheritAppConfig: true`, or ' +
            'its messages are let in unchecked.',
        );
      }
    }
    for (const { type, name, label } of consumers) {
      const decorators = unenforcedDecorators(new Declarations(type, name, {}), NO_STAGES).join(
        ' and ',
      );
      if (decorators === '') continue;
      this.compiler.errors.add(
        `${label}: no guard will enforce ${decorators}, since an 'rpc' context has no credentials. ` +
          'Remove that, or undo what its class says with @Public() and @SkipThrottle().',
      );
    }
    return [];
  }

  /** Calls the guard instead of the pipeline, because a test may have overridden the guard. */
  private async rejectionOf(context: ExecutionContext): Promise<Observable<never> | undefined> {
    try {
      if (await this.guard.canActivate(context)) return undefined;
      return throwError(() => ({ status: 'error', message: 'Forbidden resource' }));
    } catch (error) {
      // Nest's exception filters do not run here. Another transport may share the `rpc` type.
      const formatted =
        error instanceof Refusal ? transportOf(context)?.handleError?.(error, context) : undefined;
      return formatted ?? throwError(() => messageError(error));
    }
  }
}
