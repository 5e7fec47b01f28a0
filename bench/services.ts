import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { POSTGRES, type PostgresServer, startPostgres } from '../test/support/postgres.js';
import { findProgram, type Need } from '../test/support/programs.js';
import { REDIS, type RedisServer, startRedis } from '../test/support/redis.js';
import type { Run, Timing } from './plan.js';
import { pin } from './process.js';
import { STACKS } from './stacks.js';
import { USER_IDS } from './traffic.js';
import { createUsers } from './users-table.js';

const WRK: Need = { name: 'wrk', path: findProgram('wrk'), packages: 'wrk' };

export interface Services {
  /** The folder for wrk's scripts. */
  folder: string;
  redis?: RedisServer;
  postgres?: PostgresServer;
}

/** Starts the databases that these runs use, on the load's cores, and stops them after `work`. */
export async function withServices<T>(
  runs: Run[],
  { onBothCores }: Timing,
  work: (services: Services) => Promise<T>,
): Promise<T> {
  const used = runs.flatMap((run) => run.entrants.flatMap(({ stack }) => STACKS[stack].uses ?? []));
  const needs = [WRK, ...new Set(used.map((name) => (name === 'redis' ? REDIS : POSTGRES)))];
  const missing = needs.filter(({ path }) => !path).map(({ packages }) => packages);
  if (missing.length > 0) {
    throw new Error(`A program is missing. On Debian: apt-get install ${missing.join(' ')}`);
  }
  pin(process.pid, onBothCores ? '0,1' : 1);
  const services: Services = { folder: mkdtempSync(join(tmpdir(), 'jwt-keys-bench-')) };
  try {
    if (used.includes('redis')) {
      services.redis = await startRedis(['--appendonly', 'no', '--databases', '256']);
    }
    if (used.includes('postgres')) {
      services.postgres = await startPostgres();
      await createUsers(services.postgres, USER_IDS);
    }
    return await work(services);
  } finally {
    await services.redis?.stop();
    await services.postgres?.stop();
    rmSync(services.folder, { recursive: true });
  }
}
