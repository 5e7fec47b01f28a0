// Every way for a client to get data. To cover another transport, add a row to WAYS.
import { status } from '@grpc/grpc-js';
import { createClient } from 'graphql-ws';
import { onTestFinished, vi } from 'vitest';
import { WebSocket } from 'ws';
import { openStream } from '../support/event-stream.js';
import { connect, type Library, PATIENCE } from '../transports/support.js';
import type { Rooms, Server } from './application.js';

type Headers = Record<string, string>;

/** The data, or the status with which the client was rejected. */
export type Outcome = 'news' | number;

export interface Way {
  server: Server;
  isHandshakePublic?: boolean;
  /** Whether another site may send it with the cookie, because it cannot read the response. */
  isSafe?: boolean;
  /** Enters a room. The result tries to get the room's next news. */
  open(app: Rooms, room: string, headers: Headers): Promise<() => Promise<Outcome>>;
}

/** For a client that waits: `seen` gives all that it has received. */
async function listening(app: Rooms, room: string, seen: () => Outcome[]) {
  await vi.waitUntil(() => app.bus.listenerCount(room) > 0 || seen().length > 0, PATIENCE);
  let taken = 0;
  return async () => {
    app.bus.emit(room);
    const outcome = await vi.waitUntil(() => seen()[taken], PATIENCE);
    if (outcome === 'news') taken++;
    return outcome;
  };
}

function graphqlOutcome({ data, errors }: any): Outcome {
  if (errors === undefined) return Object.values(data)[0] as Outcome;
  const { statusCode, originalError } = errors[0].extensions;
  return statusCode ?? originalError.statusCode;
}

const gateway = (library: Library, isHandshakePublic = false): Way => ({
  server: library,
  isHandshakePublic,
  async open(app, room, headers) {
    const peer = await connect(library, app.url, { headers });
    if (peer.refusal) return async () => peer.refusal.statusCode;
    peer.send('join', room);
    return listening(app, room, () =>
      peer.received.map(({ event, data }) => (event === 'news' ? event : data.statusCode)),
    );
  },
});

const GRPC_STATUSES: Record<number, number> = {
  [status.UNAUTHENTICATED]: 401,
  [status.PERMISSION_DENIED]: 403,
  [status.UNAVAILABLE]: 503,
};

const grpcStream = (method: string): Way => ({
  server: 'grpc',
  async open(app, room, headers) {
    const { received, ended } = app.grpc!(method, headers, { id: room });
    const ending: Outcome[] = [];
    void ended.then(({ code }) => ending.push(GRPC_STATUSES[code] ?? code));
    return listening(app, room, () => [...(received as Outcome[]), ...ending]);
  },
});

export const WAYS: Record<string, Way> = {
  HTTP: {
    server: 'http',
    open: async (app, room, headers) => async () => {
      const { status, body } = await app.post(`/rooms/${room}`, { headers });
      return status === 201 ? body : status;
    },
  },
  SSE: {
    server: 'http',
    isSafe: true,
    async open(app, room, headers) {
      const stream = openStream(`${app.url}/rooms/${room}`, headers);
      return listening(app, room, () =>
        stream.events.map(({ event, data }) => (event ? JSON.parse(data).statusCode : data)),
      );
    },
  },
  'a GraphQL query': {
    server: 'graphql',
    isSafe: true,
    open: async (app, room, headers) => async () => {
      const json = { query: `{ read(id: "${room}") }` };
      return graphqlOutcome((await app.post('/graphql', { headers, json })).body);
    },
  },
  'a GraphQL mutation in a batch, after a query': {
    server: 'graphql',
    open: async (app, room, headers) => async () => {
      const queries = [`{ read(id: "${room}") }`, `mutation { touch(id: "${room}") }`];
      const json = queries.map((query) => ({ query }));
      return graphqlOutcome((await app.post('/graphql', { headers, json })).body[1]);
    },
  },
  'a GraphQL subscription': {
    server: 'graphql',
    async open(app, room, headers) {
      const client = createClient({
        url: `${app.url.replace('http', 'ws')}/graphql`,
        webSocketImpl: class extends WebSocket {
          constructor(url: string, protocol: string) {
            super(url, protocol, { headers });
          }
        },
        retryAttempts: 0,
      });
      onTestFinished(() => client.terminate());
      const seen: Outcome[] = [];
      const next = (result: object) => void seen.push(graphqlOutcome(result));
      const error = (errors: unknown) => Array.isArray(errors) && next({ errors });
      const query = `subscription { follow(id: "${room}") }`;
      client.subscribe({ query }, { next, error, complete: () => undefined });
      return listening(app, room, () => seen);
    },
  },
  ws: gateway('ws'),
  'ws with a public handshake': gateway('ws', true),
  'socket.io': gateway('socket.io'),
  'socket.io with a public handshake': gateway('socket.io', true),
  'a gRPC call': {
    server: 'grpc',
    open: async (app, room, headers) => async () => {
      const { code, received } = await app.grpc!('Read', headers, { id: room }).finish();
      return (received[0] as Outcome | undefined) ?? GRPC_STATUSES[code] ?? code;
    },
  },
  'a gRPC server stream': grpcStream('Follow'),
  'a bidirectional gRPC stream': grpcStream('ChatCall'),
};
