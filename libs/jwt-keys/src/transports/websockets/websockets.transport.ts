import { hasGatewayMetadata } from '../../third-party/websockets-metadata.js';
import type { TransportDefinition } from '../contract/transport-definition.js';
import { messageStateOf } from './gateway.filter.js';
import { Gateways } from './gateways.js';
import { SocketMessages } from './socket-messages.js';
import { SocketRechecks } from './socket-rechecks.js';
import { Sockets } from './sockets.js';

/**
 * The gateways of `@nestjs/websockets`, on socket.io and on ws. It has no `handleError`, because
 * gateways get no global exception filter. gateway.filter.ts formats their errors.
 */
export const WEBSOCKETS: TransportDefinition = {
  name: 'ws',
  discovery: Gateways,
  runner: Sockets,
  providers: [SocketMessages, SocketRechecks],
  hasHandlerMetadata: hasGatewayMetadata,
  matches: (host) => host.getType() === 'ws',
  stateOf: messageStateOf,
  userHolderOf: (host) => host.getArgByIndex(0),
};
