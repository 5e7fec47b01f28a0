// A real gRPC server and client for rooms.proto, on a free loopback port.
import { fileURLToPath } from 'node:url';
import { credentials, loadPackageDefinition, Metadata } from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { Transport } from '@nestjs/microservices';
import { onTestFinished } from 'vitest';

const packageDefinition = loadSync(fileURLToPath(new URL('rooms.proto', import.meta.url)));
const { Rooms } = loadPackageDefinition(packageDefinition).rooms as any;

export const GRPC = {
  transport: Transport.GRPC,
  options: { package: 'rooms', packageDefinition, url: '127.0.0.1:0' },
} as const;

export interface Ending {
  code: number;
  details: string;
  trailers: Record<string, unknown>;
}

/** Connects to a microservice that is listening. The result starts a call of any kind. */
export function grpcClient(microservice: any) {
  const [server] = microservice.serverInstance.grpcClient.http2Servers.keys();
  const client = new Rooms(
    `ipv4:127.0.0.1:${server.address().port}`,
    credentials.createInsecure(),
    {
      'grpc.enable_http_proxy': 0,
    },
  );
  onTestFinished(() => client.close());
  return (method: string, headers: Record<string, string> = {}, first: object = { id: 'one' }) => {
    const metadata = new Metadata();
    for (const [name, value] of Object.entries(headers)) metadata.set(name, value);
    const { requestStream, responseStream } = Rooms.service[method];
    const received: string[] = [];
    const receive = (note: any) => note && received.push(note.text);
    const call = client[method](
      ...(requestStream ? [] : [first]),
      metadata,
      ...(responseStream ? [] : [(_: unknown, note: unknown) => receive(note)]),
    );
    call.on('data', receive).on('error', () => undefined);
    if (requestStream) call.write(first);
    const ended = new Promise<Ending>((resolve) =>
      call.on('status', ({ code, details, metadata: trailers }: any) =>
        // The last message of a stream is delivered after its status.
        setImmediate(() => resolve({ code, details, trailers: trailers.getMap() })),
      ),
    );
    /** Ends the client's side, and waits for the status. */
    const finish = async () => {
      if (requestStream) call.end();
      return { ...(await ended), received };
    };
    return { call, received, ended, finish };
  };
}
