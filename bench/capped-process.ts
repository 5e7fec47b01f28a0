import type { CappedSetup } from './capped-server.js';
import { type Cores, type Server, startServer } from './process.js';

/** Starts the library on Fastify under a heap cap of 256 MB, and stops it after `work`. */
export async function withCappedServer<T>(
  setup: CappedSetup,
  work: (server: Server) => Promise<T>,
  cores: Cores = 0,
): Promise<T> {
  const server = await startServer(
    'capped-server.js',
    setup,
    ['--max-old-space-size=256', '--expose-gc'],
    cores,
  );
  try {
    return await work(server);
  } finally {
    await server.stop();
  }
}
