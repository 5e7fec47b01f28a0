import type { ArgumentsHost } from '@nestjs/common';
import { attachedStateOf } from '../../request/contexts.js';
import type { GrpcCall } from '../../third-party/grpc-calls.js';
import { isConsumer } from '../../third-party/microservices-servers.js';
import type { TransportDefinition } from '../contract/transport-definition.js';
import { Consumers } from './consumers.js';
import { CustomContexts } from './custom-contexts.js';
import { rejection } from './message-errors.js';
import { MessageState, MessageStates } from './message-state.js';
import { Messages } from './messages.js';

/**
 * The handlers of `@nestjs/microservices`, including gRPC. It lists no runner, because its calls are
 * denied by default. `Messages` becomes the runner if `contexts` says where the credentials are.
 */
export const RPC: TransportDefinition = {
  name: 'rpc',
  discovery: Consumers,
  providers: [Messages, MessageStates, CustomContexts],
  hasHandlerMetadata: isConsumer,
  isHandlerWithoutRoute: isConsumer,
  matches: (host) => host.getType() === 'rpc',
  stateOf: attachedStateOf,
  userHolderOf: checkedGrpcCallOf,
  handleError: (refusal, host) => rejection(refusal, host.getArgs(), checkedGrpcCallOf(host)),
};

function checkedGrpcCallOf(host: ArgumentsHost): GrpcCall | undefined {
  const state = attachedStateOf(host);
  return state instanceof MessageState ? state.message.grpcCall : undefined;
}
