import * as timers from 'node:timers/promises';
import * as common from '@nestjs/common';
import { Cluster, Redis } from 'ioredis';
import * as library from 'nestjs-jwt-keys';
import { postgresStore } from 'nestjs-jwt-keys/postgres';
import { redisStore } from 'nestjs-jwt-keys/redis';
import pg from 'pg';
import { createClient } from 'redis';
import ts from 'typescript';
import { onTestFinished } from 'vitest';
import { allPages } from '../docs/markdown.js';

const BLOCKS = allPages().flatMap(({ path, blocks }) => blocks.map((one) => ({ path, ...one })));

/** The first block of code in docs/stores.md that contains `text`. */
export const sampleWith = (text: string) =>
  BLOCKS.find(({ path, code }) => path === 'docs/stores.md' && code.includes(text))!.code;

/** Every sample in the docs that makes a client and gives it to a store. */
export const CONNECTION_SAMPLES = BLOCKS.filter(
  ({ language, code }) =>
    // The diffs of the walk from passport-jwt are run by that page's own test.
    language !== 'diff' &&
    /new (Redis|Cluster|Pool)\(|createClient\(/.test(code) &&
    /(redis|postgres)Store\(/.test(code),
);

/** Runs a sample, and gives the stores that it exports or passes to the module. */
export async function runSample(code: string, env: Record<string, string>) {
  let options: any;
  const closing = <T>(client: T, close: (client: T) => unknown) => {
    onTestFinished(() => void close(client));
    return client;
  };
  const ignore = () => {};
  const modules: Record<string, object> = {
    'node:timers/promises': timers,
    '@nestjs/common': common,
    'nestjs-jwt-keys/postgres': { postgresStore },
    'nestjs-jwt-keys/redis': { redisStore },
    'nestjs-jwt-keys': {
      ...library,
      JwtKeysModule: {
        forRoot: (given: object) => (options = given),
        forRootAsync: ({ useFactory }: any) => (options = useFactory()),
      },
    },
    ioredis: {
      // A sample that names no address gets the test's server, never the default port.
      Redis: function (address: any = env.REDIS_URL, settings: any = {}) {
        return closing(new Redis(address, settings).on('error', ignore), (one) => one.disconnect());
      },
      Cluster: function (nodes: any, settings: any) {
        return closing(new Cluster(nodes, settings), (one) => one.disconnect());
      },
    },
    redis: { createClient: (given: any) => closing(createClient(given), (one) => one.destroy()) },
    pg: {
      Pool: function (settings: pg.PoolConfig) {
        return closing(new pg.Pool(settings), (pool) => pool.ending || pool.end());
      },
    },
  };
  const compilerOptions = {
    module: ts.ModuleKind.CommonJS,
    target: ts.ScriptTarget.ES2022,
    experimentalDecorators: true,
  };
  const { outputText } = ts.transpileModule(code, { compilerOptions });
  const exports: any = {};
  const AsyncFunction = (async () => {}).constructor as any;
  const run = new AsyncFunction('require', 'exports', 'process', 'console', 'users', outputText);
  await run((name: string) => modules[name], exports, { env }, { warn: ignore }, {});
  // A sample may export a function that builds the module from the application's users.
  for (const value of Object.values(exports)) {
    if (options === undefined && typeof value === 'function') value({});
  }
  const { store, throttleStore } = (await options) ?? exports;
  return { store, throttleStore } as { store: library.Store; throttleStore?: library.Store };
}
