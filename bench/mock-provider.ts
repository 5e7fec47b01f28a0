import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { createSigner } from 'fast-jwt';
import { newKeyPair } from '../test/support/fixtures.js';

export interface MockProvider {
  /** The entry for `issuers`, without its `tenants` function. */
  entry: { issuer: string; jwksUri: string; audience: string };
  /** How many requests the provider has received. */
  fetches(): number;
  tokenOf(tenant: string): string;
  stop(): void;
}

/** Starts an identity provider on loopback. It has a key set for any tenant that is asked for. */
export async function startProvider(): Promise<MockProvider> {
  const { privateKey, publicKey } = newKeyPair('ec', { namedCurve: 'P-256' });
  const keySet = JSON.stringify({ keys: [{ ...publicKey.export({ format: 'jwk' }), kid: 'a' }] });
  let fetches = 0;
  const server = createServer((_, response) => {
    fetches++;
    response.end(keySet);
  }).listen(0, '127.0.0.1');
  // A kept connection that closed just as a fetch began would look like an outage.
  server.keepAliveTimeout = 0;
  await once(server, 'listening');
  const realms = `http://127.0.0.1:${(server.address() as AddressInfo).port}/realms`;
  const key = privateKey.export({ type: 'pkcs8', format: 'pem' });
  // The soak's clock runs ahead by days.
  const sign = createSigner({ key, algorithm: 'ES256', kid: 'a', expiresIn: '3650d' });
  return {
    entry: { issuer: `${realms}/{tenant}`, jwksUri: `${realms}/{tenant}/keys`, audience: 'api' },
    fetches: () => fetches,
    tokenOf: (tenant) =>
      sign({ iss: `${realms}/${tenant}`, aud: 'api', sub: '1', jti: randomUUID() }),
    stop() {
      server.closeAllConnections();
      server.close();
    },
  };
}
