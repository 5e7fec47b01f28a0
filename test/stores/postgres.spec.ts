import { createHash } from 'node:crypto';
import { inspect } from 'node:util';
import { PGlite } from '@electric-sql/pglite';
import { postgresStore } from 'nestjs-jwt-keys/postgres';
import { storeContract } from 'nestjs-jwt-keys/testing';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { StoreFormatError } from '../../libs/jwt-keys/src/stores/index.js';
import {
  PGBOUNCER,
  POSTGRES,
  type PostgresServer,
  startPgBouncer,
  startPostgres,
} from '../support/postgres.js';
import { describeWith } from '../support/programs.js';
import { newPrefix, opened, serverStoreSuite } from './shared-suite.js';

const MINUTE = { key: 'k', limit: 5, windowMs: 60_000 };

it('refuses what is not a client, and a prefix that would be SQL', () => {
  const pool = new pg.Pool({ connectionString: 'postgres://app:hunter2@127.0.0.1/app' });
  expect(() => postgresStore('postgres://' as any)).toThrow('needs a pg Pool or a PGlite');
  expect(() => postgresStore(pool, { prefix: 'a"; --' })).toThrow('prefix must be');
  expect(inspect(postgresStore(pool), { depth: null, showHidden: true })).not.toContain('hunter2');
});

describe('postgresStore on PGlite', () => {
  let database: PGlite;
  beforeAll(async () => void (database = await PGlite.create()));
  afterAll(() => database.close());

  serverStoreSuite((prefix) => postgresStore(database, { prefix }));
});

describeWith(POSTGRES, 'postgresStore on pg', () => {
  let server: PostgresServer;
  let pool: pg.Pool;
  beforeAll(async () => {
    server = await startPostgres();
    pool = new pg.Pool({ connectionString: server.url }).on('error', () => {});
  });
  afterAll(async () => {
    await pool?.end();
    await server?.stop();
  });

  function ownPool(config: pg.PoolConfig = {}) {
    const own = new pg.Pool({ connectionString: server.url, ...config }).on('error', () => {});
    onTestFinished(() => own.end());
    return own;
  }

  serverStoreSuite((prefix) => postgresStore(pool, { prefix }));

  describeWith(PGBOUNCER, 'through PgBouncer in transaction mode', () => {
    let bouncer: Awaited<ReturnType<typeof startPgBouncer>>;
    let pooled: pg.Pool;
    beforeAll(async () => {
      bouncer = await startPgBouncer(server);
      pooled = new pg.Pool({ connectionString: bouncer.url }).on('error', () => {});
    });
    afterAll(async () => {
      await pooled?.end();
      await bouncer?.stop();
    });

    for (const { name, run } of storeContract(() => postgresStore(pooled))) {
      it.concurrent(name, run);
    }

    it('leaves no setting on the shared connections', async () => {
      const show = `SELECT current_setting('lock_timeout') AS value, pg_sleep(0.05)`;
      const results = await Promise.all([1, 2, 3].map(() => pooled.query(show)));
      expect(results.map(({ rows }) => rows[0].value)).toEqual(['0', '0', '0']);
    });
  });

  it('migrates once when replicas start together, and they share keys without deadlock', async () => {
    const prefix = newPrefix();
    const stores = await Promise.all(
      Array.from({ length: 8 }, () => opened(postgresStore(ownPool(), { prefix }))),
    );
    expect(await server.query(`SELECT * FROM ${prefix}_format`)).toEqual([{ version: 1 }]);
    const windows = ['a', 'b', 'c', 'd'].map((key) => ({ ...MINUTE, key, limit: 100 }));
    let admitted = 0;
    const hitting = stores.map(async (store, index) => {
      for (let hit = 0; hit < 25; hit++) {
        if ((await store.hit(index % 2 ? windows : windows.toReversed())).allowed) admitted++;
      }
    });
    await Promise.all(hitting);
    expect(admitted).toBe(100);
  });

  it('writes and reads format 1', async () => {
    const store = await opened(postgresStore(pool, { prefix: 'layout' }));
    const { at } = await store.hit([MINUTE]);
    await store.write('u:{1}', [{ name: 'a\0', value: '{"b":"5%"}' }]);
    expect(await server.query('SELECT key, times, hits, total FROM layout_counters')).toEqual([
      { key: '60000:k', times: [String(at)], hits: ['1'], total: '1' },
    ]);
    expect(await server.query('SELECT * FROM layout_records')).toEqual([
      { grp: 'u:%007b1%007d', name: 'a%0000', value: '{"b":"5%0025"}', expires_at: null },
    ]);
  });

  const functionsOf = (prefix: string) =>
    server.query(
      `SELECT proname AS name, pg_get_functiondef(oid) AS text FROM pg_proc
       WHERE starts_with(proname, $1) ORDER BY 1`,
      [`${prefix}_`],
    );

  it("adds its functions beside another release's, which go on working on the same data", async () => {
    await (await opened(postgresStore(pool, { prefix: 'both' }))).close?.();
    for (const { name } of await functionsOf('both')) {
      await server.query(`ALTER FUNCTION ${name} RENAME TO ${name.replace(/_v(\d+)$/, '_old$1')}`);
    }
    const theirs = await functionsOf('both');
    const query = (text: string, values: string[]) =>
      pool.query(text.replace(/_v(\d+)"/, '_old$1"'), values);
    const earlier = postgresStore({ query }, { prefix: 'both' });
    await earlier.hit([MINUTE]);

    const store = await opened(postgresStore(pool, { prefix: 'both' }));
    expect((await store.hit([MINUTE])).windows[0]!.remaining).toBe(3);
    expect((await earlier.hit([MINUTE])).windows[0]!.remaining).toBe(2);
    expect(await store.write('g', [{ name: 'a', value: '1' }])).toBe(true);
    expect(await earlier.write('g', [{ name: 'a', expect: '1', value: '2' }])).toBe(true);
    expect(await functionsOf('both')).toEqual(expect.arrayContaining(theirs));
    expect(await server.query('SELECT * FROM both_format')).toEqual([{ version: 1 }]);
  });

  it('never changes a function under the same name', async () => {
    await opened(postgresStore(pool, { prefix: 'pinned' }));
    const rows = await server.query(
      `SELECT proname, prosrc, proconfig FROM pg_proc WHERE starts_with(proname, 'pinned_') ORDER BY 1`,
    );
    const digest = (version: string) => {
      const functions = rows.filter((row) => row.proname.endsWith(version));
      const hash = createHash('sha256').update(JSON.stringify(functions)).digest('hex');
      return [...functions.map((row) => row.proname), hash.slice(0, 16)];
    };
    expect(rows).toHaveLength(4);
    expect(
      [digest('_v1'), digest('_v2')],
      'Databases keep the old function, so a changed function needs a new version',
    ).toEqual([
      ['pinned_count_v1', 'pinned_sweep_v1', 'pinned_write_v1', '67262e8c1fd1bc13'],
      ['pinned_count_v2', '177428084184839e'],
    ]);
  });

  it('keeps a block in a row of its own, which outlives the block by one window', async () => {
    const store = await opened(postgresStore(pool, { prefix: 'block' }));
    const windows = [{ ...MINUTE, cost: 3, blockMs: 5000 }];
    await store.hit(windows);
    const { at } = await store.hit(windows);
    expect(await server.query('SELECT * FROM block_counters ORDER BY key')).toMatchObject([
      { key: '60000:k', hits: ['3'], total: '3' },
      { key: 'block:60000:k', times: [String(at + 5000)], expires_at: String(at + 65_000) },
    ]);
  });

  it('refuses a newer format, and adds nothing to it', async () => {
    await server.query('CREATE TABLE newer_format AS SELECT 2 AS version');
    const opening = opened(postgresStore(pool, { prefix: 'newer' }));
    await expect(opening).rejects.toThrow(StoreFormatError);
    expect(await functionsOf('newer')).toEqual([]);
  });

  it('runs without the right to create tables, once they are there', async () => {
    await opened(postgresStore(pool, { prefix: 'plain' }));
    await server.query(`CREATE ROLE plain LOGIN;
      GRANT SELECT, INSERT, UPDATE, DELETE ON plain_format, plain_counters, plain_records TO plain`);
    const limited = ownPool({ connectionString: server.url.replace('postgres@', 'plain@') });
    const store = await opened(postgresStore(limited, { prefix: 'plain' }));
    expect((await store.hit([MINUTE])).allowed).toBe(true);
    expect(await store.write('g', [{ name: 'a', value: '1' }])).toBe(true);
  });

  it('refuses an isolation level at which its locks would not protect a write', async () => {
    const strict = ownPool({ options: '-c default_transaction_isolation=repeatable\\ read' });
    await expect(opened(postgresStore(strict))).rejects.toThrow('read committed');
  });

  it('takes no answer from a standby, which may be behind, until it is promoted', async () => {
    const own = await startPostgres();
    onTestFinished(() => own.stop());
    const store = await opened(postgresStore(ownPool({ connectionString: own.url })));
    await store.write('g', [{ name: 'a', value: '1' }]);

    await own.demote();
    await expect(store.read('g', ['a'])).rejects.toThrow('Is it a standby?');
    await expect(store.hit([MINUTE])).rejects.toThrow(/read-only|recovery/);
    await expect(store.write('g', [{ name: 'a', value: '2' }])).rejects.toThrow(
      /read-only|recovery/,
    );

    await own.query('SELECT pg_promote()');
    expect(await store.read('g', ['a'])).toEqual(['1']);
    expect((await store.hit([MINUTE])).windows[0]!.remaining).toBe(4);
  });

  it("does not over-admit after the server's clock has stepped back", async () => {
    const store = await opened(postgresStore(pool, { prefix: 'back' }));
    const future = Date.now() + 3_600_000;
    await server.query(
      `INSERT INTO back_counters VALUES ('60000:k', '{${future}}', '{4}', 4, ${future + 60_000})`,
    );
    expect((await store.hit([MINUTE])).allowed).toBe(true);
    const { allowed, at, windows } = await store.hit([MINUTE]);
    expect([allowed, at + windows[0]!.resetMs]).toEqual([false, future + 60_000]);
  });

  it('sweeps expired rows with no request to prompt it, and only those', async () => {
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    onTestFinished(() => void vi.useRealTimers());
    const store = await opened(postgresStore(pool, { prefix: 'swept' }));
    await store.hit([MINUTE, { key: 'brief', limit: 1, windowMs: 1 }]);
    await store.write('g', [
      ...Array.from({ length: 2500 }, (_, id) => ({ name: `brief${id}`, value: '', ttlMs: 1 })),
      { name: 'lasting', value: '' },
      { name: 'later', value: '', ttlMs: 600_000 },
    ]);
    const left = async () => {
      vi.advanceTimersByTime(30_000);
      const all = 'SELECT name FROM swept_records UNION SELECT key FROM swept_counters ORDER BY 1';
      return (await server.query(all)).map((row) => row.name);
    };
    await expect.poll(left, { timeout: 20_000 }).toEqual(['60000:k', 'lasting', 'later']);
    await store.close?.();
    const query = vi.spyOn(pool, 'query');
    onTestFinished(() => query.mockRestore());
    vi.advanceTimersByTime(60_000);
    expect(query).not.toHaveBeenCalled();
  });

  it('is not held up for good by one query that never returns', async () => {
    let hang = false;
    const query = (text: string, values: string[]) =>
      hang ? new Promise<never>(() => (hang = false)) : pool.query(text, values);
    const store = await opened(postgresStore({ query }, { prefix: newPrefix() }));
    hang = true;
    void store.hit([MINUTE]);
    await expect.poll(() => hang).toBe(false);
    expect((await store.hit([MINUTE])).allowed).toBe(true);
  });
});
