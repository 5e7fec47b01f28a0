import type { CanActivate, ExecutionContext } from '@nestjs/common';
import { PermissionDenied } from '../../errors/refusals.js';
import type { Route } from '../../pipeline/route.js';
import type { NestModuleNode } from '../../third-party/nest-components.js';

/** One message handler of a gateway. */
export interface MessagePlan {
  readonly pattern: unknown;
  readonly route: Route;
}

/** Everything that start-up has resolved for one gateway. */
export interface GatewayPlan {
  readonly module: NestModuleNode;
  /** Whether any stage is enforced on its handshake or on one of its messages. */
  readonly isGuarded: boolean;
  readonly handshake: Route;
  /** The message handlers, in the order in which Nest binds them. */
  readonly messages: readonly MessagePlan[];
  /** The library's guards that are global. */
  readonly globalGuards: readonly CanActivate[];
  readonly handshakeGuards: readonly CanActivate[];
}

/** Calls the guards instead of the pipeline, because a test may have overridden the guards. */
export async function runGuards(
  guards: readonly CanActivate[],
  context: ExecutionContext,
): Promise<void> {
  for (const guard of guards) if (!(await guard.canActivate(context))) throw new PermissionDenied();
}
