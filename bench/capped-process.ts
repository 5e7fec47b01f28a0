import type { CappedSetup } from './capped-server.js';
import { type MockProvider, startProvider } from './mock-provider.js';
import { type Cores, type Server, startServer } from './process.js';

export type CappedServer = Server & { provider: MockProvider };

/**
 * Starts the library on Fastify under a heap cap of 256 MB, with an identity provider for its
 * tenants, and stops both after `work`.
 */
export async function withCappedServer<T>(
  setup: CappedSetup,
  work: (server: CappedServer) => Promise<T>,
  cores: Cores = 0,
): Promise<T> {
  const provider = await startProvider();
  let server: Server | undefined;
  try {
    const flags = ['--max-old-space-size=256', '--expose-gc'];
    server = await startServer(
      'capped-server.js',
      { ...setup, provider: provider.entry },
      flags,
      cores,
    );
    return await work({ ...server, provider });
  } finally {
    await server?.stop();
    provider.stop();
  }
}
