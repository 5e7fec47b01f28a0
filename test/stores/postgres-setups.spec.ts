import { runInNewContext } from 'node:vm';
import { ApiTokenService, RevocationService } from 'nestjs-jwt-keys';
import { postgresSchemaSql, postgresStore } from 'nestjs-jwt-keys/postgres';
import pg from 'pg';
import { afterAll, beforeAll, expect, it, onTestFinished, vi } from 'vitest';
import { POSTGRES, type PostgresServer, startPostgres } from '../support/postgres.js';
import { describeWith } from '../support/programs.js';
import { application, eventually } from './application.js';
import { sampleWith } from './samples.js';
import { expectCostBlockAndReset, newPrefix, opened } from './shared-suite.js';

const MINUTE = [{ key: 'k', limit: 5, windowMs: 60_000 }];
const adviceIn = (line: string | undefined) => /run: (.*)/.exec(line ?? '')?.[1] ?? 'no advice';

describeWith(POSTGRES, 'the privileges, policies and pool of a Postgres store', () => {
  let server: PostgresServer;
  let owner: pg.Pool;
  beforeAll(async () => {
    server = await startPostgres();
    owner = new pg.Pool({ connectionString: server.url }).on('error', () => {});
    await owner.query(`CREATE ROLE app LOGIN; CREATE ROLE backup; CREATE ROLE web;
      CREATE ROLE anon; CREATE ROLE service BYPASSRLS`);
  });
  afterAll(async () => {
    await owner?.end();
    await server?.stop();
  });

  function poolOf(user: string, config: pg.PoolConfig = {}) {
    const address = { host: '127.0.0.1', port: server.port, database: 'postgres' };
    const pool = new pg.Pool({ ...address, user, ...config }).on('error', () => {});
    onTestFinished(() => pool.end());
    return pool;
  }
  /** New tables with the documented grants. `t_` in the SQL stands for their prefix. */
  async function tablesWith(sql = '') {
    const prefix = newPrefix();
    await (await opened(postgresStore(owner, { prefix }))).close?.();
    await owner.query(sampleWith('GRANT EXECUTE').replaceAll('jwt_keys', prefix));
    await owner.query(sql.replace(/\bt_/g, `${prefix}_`));
    return prefix;
  }
  const start = (prefix: string, pool = poolOf('app')) =>
    application({ store: postgresStore(pool, { prefix }), storeTimeout: '10s', devices: true });
  const secured = (table: string, ...commands: string[]) =>
    `ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY;` +
    commands
      .map((one) => {
        const clause = one === 'INSERT' ? 'WITH CHECK' : 'USING';
        return `CREATE POLICY may_${one} ON ${table} FOR ${one} ${clause} (true);`;
      })
      .join('');

  it('commits nothing of a write whose deletion a policy skipped, and gives 503', async () => {
    const prefix = await tablesWith(secured('t_records', 'SELECT', 'INSERT', 'UPDATE'));
    const store = await opened(postgresStore(poolOf('app'), { prefix }));
    await store.write('g', [{ name: 'a', value: '1' }]);
    const changes = [
      { name: 'a', value: null },
      { name: 'b', value: '2' },
    ];
    await expect(store.write('g', changes)).rejects.toThrow('Row-level security');
    expect(await store.read('g', ['a', 'b'])).toEqual(['1', null]);

    const app = await start(prefix);
    const apiTokens = app.app.get(ApiTokenService);
    const { id, token } = await apiTokens.create(1);
    const unavailable = { code: 'store_unavailable' };
    await expect(apiTokens.revoke(1, id)).rejects.toMatchObject(unavailable);
    await expect(app.app.get(RevocationService).logoutAll(1)).rejects.toMatchObject(unavailable);
    await owner.query(adviceIn(app.logged('error')[0]));
    await apiTokens.revoke(1, id);
    expect(await apiTokens.find(token)).toBeNull();
  });

  it('rejects a deletion that a trigger skipped', async () => {
    const prefix = await tablesWith(`
      CREATE FUNCTION t_keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
      CREATE TRIGGER keep BEFORE DELETE ON t_records FOR EACH ROW EXECUTE FUNCTION t_keep()`);
    const store = await opened(postgresStore(poolOf('app'), { prefix }));
    await store.write('g', [{ name: 'a', value: '1' }]);
    await expect(store.write('g', [{ name: 'a', value: null }])).rejects.toThrow('trigger');
  });

  it('keeps read-only default privileges, and logs the ones that it revokes', async () => {
    await owner.query(`ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO backup, anon, PUBLIC;
      ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT SELECT, DELETE ON TABLES TO web`);
    onTestFinished(async () => {
      await owner.query(`ALTER DEFAULT PRIVILEGES REVOKE ALL ON TABLES FROM backup, anon, PUBLIC;
        ALTER DEFAULT PRIVILEGES IN SCHEMA public REVOKE ALL ON TABLES FROM web`);
    });
    const prefix = newPrefix();
    const app = await start(prefix, owner);
    const readAs = (role: string) =>
      owner.query(`SET LOCAL ROLE ${role};
        SELECT FROM ${prefix}_format, ${prefix}_counters, ${prefix}_records`);
    await readAs('backup');
    for (const role of ['web', 'anon']) await expect(readAs(role)).rejects.toThrow('denied');
    const [warning] = app.logged('warn');
    expect(warning).toContain(': PUBLIC (SELECT), anon (SELECT), web (DELETE, SELECT).');
    await owner.query(adviceIn(warning).replace('<role>', 'web'));
    await readAs('web');
  });

  it.each([
    ['no privileges', 'REVOKE ALL ON t_format, t_counters, t_records FROM app', 'GRANT SELECT'],
    [
      'no right to run the functions',
      'REVOKE ALL ON FUNCTION t_write_v1, t_count_v1 FROM app, PUBLIC',
      'GRANT EXECUTE',
    ],
    [
      'a restrictive policy',
      `${secured('t_records', 'ALL')}
       CREATE POLICY no_users ON t_records AS RESTRICTIVE USING (grp NOT LIKE 'user:%')`,
      'no_users',
    ],
    [
      'row-level security on every table',
      secured('t_format') + secured('t_counters') + secured('t_records'),
      'CREATE POLICY',
    ],
  ])('logs advice that works for a role with %s', async (_, sql, named) => {
    const prefix = await tablesWith(sql);
    const app = await start(prefix);
    const logoutAll = async () => app.app.get(RevocationService).logoutAll(2);
    await expect(logoutAll()).rejects.toMatchObject({ code: 'store_unavailable' });
    expect(app.logged('error')[0]).toContain(named);
    await owner.query(adviceIn(app.logged('error')[0]));
    await vi.waitFor(logoutAll, 5000);
    const store = await opened(postgresStore(poolOf('app'), { prefix }));
    await store.hit(MINUTE);
    expect((await store.hit(MINUTE)).windows[0]!.remaining).toBe(3);
  });

  it.each([
    ['cannot create functions', 'DROP FUNCTION t_count_v2', true],
    [
      'is stopped by an event trigger',
      `DROP FUNCTION t_count_v2; GRANT CREATE ON SCHEMA public TO app;
       CREATE FUNCTION t_no_ddl() RETURNS event_trigger LANGUAGE plpgsql
         AS 'BEGIN IF current_user = ''app'' THEN RAISE ''no DDL''; END IF; END';
       CREATE EVENT TRIGGER no_ddl ON ddl_command_start EXECUTE FUNCTION t_no_ddl()`,
      true,
    ],
    ['may not call the new function', 'REVOKE ALL ON FUNCTION t_count_v2 FROM app, PUBLIC', false],
  ])(
    'serves the schema of version 0.1.0 to a role that %s, and says what to run',
    async (_, sql, isMissing) => {
      const prefix = await tablesWith(sql);
      onTestFinished(async () => {
        await owner.query(
          'DROP EVENT TRIGGER IF EXISTS no_ddl; REVOKE CREATE ON SCHEMA public FROM app',
        );
      });
      const app = await start(prefix);
      expect(await app.status(await app.revoked())).toBe(401);
      expect(await app.status(undefined, '/public')).toBe(200);
      expect([...app.logged('warn'), ...app.logged('error')]).toEqual([]);

      const store = await opened(postgresStore(poolOf('app'), { prefix }));
      expect(store.counterFeatures).toEqual([]);
      const advice = store.counterFeatureAdvice!()!;
      const namedThrottles = { short: { limit: 1, ttl: 1000, blockDuration: 5000 } };
      await expect(application({ store, namedThrottles })).rejects.toThrow(advice);
      const command = /node -p "(.*?)" /.exec(advice)?.[1];
      expect(command !== undefined).toBe(isMissing);
      const modules: Record<string, object> = { 'nestjs-jwt-keys/postgres': { postgresSchemaSql } };
      if (command) {
        await owner.query(runInNewContext(command, { require: (id: string) => modules[id] }));
      }
      await owner.query(/GRANT .*/.exec(advice)![0]);

      const restarted = await opened(postgresStore(poolOf('app'), { prefix }));
      expect(restarted.counterFeatures).toEqual(['cost', 'block', 'reset']);
      await expectCostBlockAndReset(restarted);
    },
  );

  it('runs on a schema that postgresSchemaSql installed, however often it ran', async () => {
    const prefix = newPrefix();
    await owner.query(postgresSchemaSql({ prefix }) + postgresSchemaSql({ prefix }));
    await owner.query(sampleWith('GRANT EXECUTE').replaceAll('jwt_keys', prefix));
    await expectCostBlockAndReset(await opened(postgresStore(poolOf('app'), { prefix })));
    await expect(poolOf('app').query(postgresSchemaSql())).rejects.toThrow('permission denied');
    expect(() => postgresSchemaSql({ prefix: 'a"; --' })).toThrow('prefix must be');
  });

  it('rejects a reset whose deletion of the block a policy skipped', async () => {
    const prefix = await tablesWith(secured('t_counters', 'SELECT', 'INSERT', 'UPDATE'));
    const store = await opened(postgresStore(poolOf('app'), { prefix }));
    await expect(expectCostBlockAndReset(store)).rejects.toThrow('kept a block from being deleted');
  });

  it('warns of policies under which hits are not stored', async () => {
    const prefix = await tablesWith(secured('t_counters', 'SELECT', 'INSERT'));
    const [warning] = (await start(prefix)).logged('warn');
    expect(warning).toContain('Throttles may count nothing');
    await owner.query(adviceIn(warning));
    expect((await start(prefix)).logged('warn')).toEqual([]);
  });

  it.each([
    ['web', 'GRANT UPDATE (expires_at) ON t_records TO web'],
    ['web', 'GRANT TRIGGER ON t_records TO web'],
    ['service', `${secured('t_records')} GRANT DELETE ON t_records TO service`],
  ])('warns that %s can undo a logout after: %s', async (role, sql) => {
    const prefix = await tablesWith(
      `REVOKE ALL ON t_format, t_counters, t_records FROM app;${sql}`,
    );
    const warnings = async () => (await start(prefix, owner)).logged('warn');
    const [warning] = await warnings();
    expect(warning).toContain(`undo a logout: ${role}.`);
    await owner.query(adviceIn(warning));
    expect(await warnings()).toEqual([]);
  });

  it('warns of a records table that subscribes to another database', async () => {
    const prefix = await tablesWith();
    await owner.query('CREATE DATABASE origin');
    await poolOf('postgres', { database: 'origin' }).query(
      `CREATE TABLE ${prefix}_records (grp text); CREATE PUBLICATION records FOR ALL TABLES`,
    );
    await owner.query(`CREATE SUBSCRIPTION records
      CONNECTION 'host=127.0.0.1 port=${server.port} user=postgres dbname=origin'
      PUBLICATION records WITH (create_slot = false, enabled = false, slot_name = NONE)`);
    expect((await start(prefix)).logged('warn')).toEqual([
      expect.stringContaining('logical replication'),
    ]);
  });

  it('lets a burst of writes use every connection of the pool but one', async () => {
    const pool = poolOf('app', { max: 6 });
    let [running, most] = [0, 0];
    const store = await opened(postgresStore(pool, { prefix: await tablesWith() }));
    await store.close?.();
    const query = pool.query.bind(pool) as any;
    vi.spyOn(pool, 'query').mockImplementation((...values: any[]) => {
      most = Math.max(most, ++running);
      return query(...values).finally(() => running--);
    });
    const write = async (_: unknown, id: number) =>
      store.write(`g${id}`, [{ name: 'a', value: '' }]);
    await Promise.all(Array.from({ length: 40 }, write));
    expect(most).toBe(5);
  });

  it('serves reads from a pool of three while counters and writes are locked out', async () => {
    const prefix = await tablesWith();
    const locker = await poolOf('postgres').connect();
    onTestFinished(() => locker.release(true));
    await locker.query(`BEGIN; LOCK ${prefix}_counters, ${prefix}_records IN SHARE MODE`);
    const pool = poolOf('app', { max: 3 });
    const store = postgresStore(pool, { prefix });
    await store.open?.({ clock: Date.now, timeoutMs: 10_000 });
    onTestFinished(async () => store.close?.());
    let ended = 0;
    const blocked = [1, 2, 3].flatMap((id) => [
      store.hit(MINUTE),
      store.write(`g${id}`, [{ name: 'a', value: '' }]),
    ]);
    const all = Promise.allSettled(blocked.map(async (call) => (await call, ended++)));
    await eventually(
      async () => (await locker.query('SELECT FROM pg_locks WHERE NOT granted')).rowCount,
    ).toBeGreaterThan(1);
    const read = vi.fn();
    void Promise.resolve(store.read('g', ['a'])).then(read, () => {});
    await vi
      .waitFor(() => expect([read.mock.calls, ended]).toEqual([[[[null]]], 0]), 3000)
      .finally(() => locker.query('ROLLBACK').then(() => all));
  });

  it('warns of a pool with fewer than three connections', async () => {
    const prefix = await tablesWith();
    const warnings = async (max: number) =>
      (await start(prefix, poolOf('app', { max }))).logged('warn');
    expect(await warnings(2)).toEqual([expect.stringContaining('Set max to 3 or more')]);
    expect(await warnings(3)).toEqual([]);
  });
});
