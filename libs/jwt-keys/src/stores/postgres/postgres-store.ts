import { logger } from '../../reporting/logger.js';
import { isRecord } from '../../type-guards.js';
import { Batcher } from '../batcher.js';
import { OPENING_MS } from '../breaker.js';
import { ALL_COUNTER_FEATURES, withCounterFeatures } from '../counter-features.js';
import { Deadlines } from '../deadlines.js';
import {
  type CounterCall,
  type SentBatch,
  serverCounters,
  usesFeatures,
} from '../server-counters.js';
import {
  checkFormat,
  checkPrefix,
  escapeName,
  sentChange,
  unescapeValue,
} from '../store-format.js';
import type { CounterFeature, Store } from '../store.js';
import { AccessAdvice } from './access-advice.js';
import { missingFeatureAdvice } from './feature-check.js';
import { SWEEP_SIZE } from './functions.js';
import { NotSentError, PoolShare, shareSizes } from './pool-share.js';
import { type Address, RecordTable, type Value } from './record-table.js';
import {
  missingTables,
  poolSizeOf,
  stuckPoolWarning,
  warnOfRevokedDefaults,
  warnOfSingleClient,
  warnOfSmallPool,
  warnOfUnsafeTables,
} from './setup-warnings.js';
import { statements } from './sql.js';
import { Sweeper } from './sweeper.js';

/** The store needs only this method, which a `pg` pool and a PGlite database both have. */
export interface PostgresClient {
  /** Runs one SQL statement with its parameters. */
  query(text: string, values: string[]): Promise<{ rows: unknown[] }>;
}

/**
 * Pass the same options to `postgresStore` and `postgresSchemaSql`, so that both use the same
 * tables.
 */
export interface PostgresStoreOptions {
  /**
   * The name of every table and function starts with this prefix, so that applications can share a
   * database. The default is `'jwt_keys'`.
   */
  prefix?: string;
}

/** New calls wait this long for the batch in flight, so that a burst needs few connections. */
const HOLD_MS = 50;

/** The longest wait for a lock, if `open` is called without `timeoutMs`. */
const DEFAULT_TIMEOUT_MS = 2000;

/** A sweep can be left for later, so it does not hold a connection to wait for a locked table. */
const SWEEP_LOCK_MS = 10;

/**
 * Stores counters and records in Postgres, in tables that it creates. You close the client
 * yourself.
 *
 * @example
 * ```ts
 * import { postgresStore } from 'nestjs-jwt-keys/postgres';
 * import { Pool } from 'pg';
 *
 * const pool = new Pool({
 *   connectionString: process.env.DATABASE_URL,
 *   connectionTimeoutMillis: 2000,
 * });
 * pool.on('error', (error) => console.warn(error.message));
 *
 * // Pass this as the `store` or `throttleStore` option.
 * export const store = postgresStore(pool);
 * ```
 */
export function postgresStore(
  client: PostgresClient,
  { prefix = 'jwt_keys' }: PostgresStoreOptions = {},
): Store {
  checkPrefix('postgresStore', prefix);
  if (typeof client?.query !== 'function') {
    throw new TypeError(
      'postgresStore needs a pg Pool or a PGlite, not a URL, options or a promise of one.',
    );
  }
  const sql = statements(prefix);
  let timeoutMs = DEFAULT_TIMEOUT_MS;
  // Any wait for a lock ends before twice the timeout, so a call that takes longer has a stuck
  // connection.
  let overdue = new Deadlines(2 * timeoutMs);
  let closed = false;
  // Until the store has opened, it claims every feature, so that an outage does not stop start-up.
  let featureAdvice: string | undefined;
  const onStuck = stuckPoolWarning(client);

  // Every result is a string or a plain integer, so the application's own type parsers cannot
  // change it.
  async function queryValue(statement: string, ...values: string[]): Promise<string> {
    const { rows } = await client.query(statement, values);
    const result = (rows[0] as { result?: string | number | null } | undefined)?.result ?? null;
    if (result === null) throw new Error('Postgres returned no result.');
    return String(result);
  }

  const advice = new AccessAdvice(prefix, queryValue);
  const query = (statement: string, ...values: string[]): Promise<string> =>
    queryValue(statement, ...values).catch((error: unknown) => advice.rethrow(error));

  const unlimited = { usual: Infinity, burst: Infinity };
  const migrations = new PoolShare(unlimited, () => new Deadlines(OPENING_MS), onStuck);
  const poolSize = poolSizeOf(client);
  const sizes = shareSizes(poolSize);
  const shares = {
    counters: new PoolShare(sizes.counters, () => overdue, onStuck),
    reads: new PoolShare(sizes.reads, () => overdue, onStuck),
    writes: new PoolShare(sizes.writes, () => overdue, onStuck),
  };

  const table = new RecordTable(prefix, query, () => String(timeoutMs), advice);
  const reads = new Batcher<readonly Address[], Value[]>(async (calls) => {
    const values = await shares.reads.run(() => table.read(calls.flat()));
    return calls.map(({ length }) => values.splice(0, length).map(unescapeValue));
  }, HOLD_MS);
  const sweeper = new Sweeper(
    async () => Number(await query(sql.sweep, String(SWEEP_LOCK_MS))) === SWEEP_SIZE,
  );

  async function migrate(): Promise<void> {
    const created = await missingTables(prefix, query);
    await client.query(sql.migrate, []).catch((error: unknown) => advice.rethrow(error));
    await warnOfRevokedDefaults(created, query);
  }

  function count(calls: readonly CounterCall[]): SentBatch {
    const statement = usesFeatures(calls) ? sql.countV2 : sql.count;
    const reply = shares.counters.run(() =>
      query(statement, JSON.stringify(calls), String(timeoutMs)),
    );
    return {
      reply: reply.then((json) => JSON.parse(json) as number[]),
      findOutcome: (error) => Promise.resolve(changedNothing(error) ? 'never' : 'unknown'),
    };
  }

  const store: Store = {
    ...serverCounters(count, HOLD_MS),

    async open(context) {
      closed = false;
      timeoutMs = Math.min(context?.timeoutMs ?? DEFAULT_TIMEOUT_MS, 2 ** 29);
      overdue = new Deadlines(2 * timeoutMs);
      await migrations.run(migrate);
      checkFormat('Postgres', Number(await query(sql.format)));
      warnOfSingleClient(client);
      warnOfSmallPool(poolSize);
      await warnOfUnsafeTables(prefix, query);
      const countersWarning = await advice.countersWarning();
      if (countersWarning !== undefined) logger.warn(countersWarning);
      featureAdvice = await missingFeatureAdvice(prefix, query);
      await table.open();
      if (!closed) sweeper.start();
    },

    close() {
      closed = true;
      return sweeper.stop();
    },

    read(group, names) {
      if (names.length === 0) return [];
      const stored = escapeName(group);
      return reads.add(names.map((name) => [stored, escapeName(name)]));
    },

    async write(group, changes) {
      const sent = changes.map(sentChange);
      return shares.writes.run(() => table.write(escapeName(group), sent));
    },
  };
  const features = (): readonly CounterFeature[] => (featureAdvice ? [] : ALL_COUNTER_FEATURES);
  return withCounterFeatures(store, features, () => featureAdvice);
}

/**
 * Returns the SQL that creates the store's tables and functions, for use in your own migrations. The
 * SQL creates only what is missing, so you can run it again after each upgrade.
 *
 * @example
 * ```ts
 * import { writeFileSync } from 'node:fs';
 * import { postgresSchemaSql } from 'nestjs-jwt-keys/postgres';
 *
 * writeFileSync('migrations/jwt-keys.sql', postgresSchemaSql());
 * ```
 */
export function postgresSchemaSql({ prefix = 'jwt_keys' }: PostgresStoreOptions = {}): string {
  checkPrefix('postgresSchemaSql', prefix);
  return statements(prefix).schema;
}

/** Whether a statement certainly had no effect, because it was never sent or was rolled back. */
function changedNothing(error: unknown): boolean {
  if (error instanceof NotSentError) return true;
  return isRecord(error) && (error.severity === 'ERROR' || error.code === 'ECONNREFUSED');
}
