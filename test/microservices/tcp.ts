// A real TCP microservice and client, on a free loopback port.
import { ClientProxyFactory, Transport } from '@nestjs/microservices';
import { firstValueFrom } from 'rxjs';
import { onTestFinished } from 'vitest';

export const TCP = { transport: Transport.TCP, options: { host: '127.0.0.1', port: 0 } } as const;

/** Connects to a microservice that is listening. `send` resolves to the reply or the error. */
export function tcpClient(microservice: any) {
  const { port } = microservice.unwrap().address();
  const client = ClientProxyFactory.create({ ...TCP, options: { ...TCP.options, port } });
  onTestFinished(() => client.close());
  const send = (pattern: unknown, data: object = {}) =>
    firstValueFrom(client.send(pattern, data)).catch((error) => error);
  return { client, send };
}
