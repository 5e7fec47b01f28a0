// What format 1 wrote, as literal text. Users' stores hold this, so a change that fails here needs
// a way to read the old data, never an edit to it.
import { Redis } from 'ioredis';
import { SignJWT } from 'jose';
import {
  ApiTokenService,
  memoryStore,
  type Store,
  TokenService,
  verifyPassword,
} from 'nestjs-jwt-keys';
import { postgresStore } from 'nestjs-jwt-keys/postgres';
import { redisStore } from 'nestjs-jwt-keys/redis';
import pg from 'pg';
import { expect, it, onTestFinished } from 'vitest';
import { startApp } from '../support/app.js';
import { manualClock, newSecret } from '../support/fixtures.js';
import { POSTGRES, startPostgres } from '../support/postgres.js';
import { describeWith } from '../support/programs.js';
import { REDIS, startRedis } from '../support/redis.js';

const API_TOKEN = 'an-api-token-from-format-one';
const HASH = 'UGUG3zhruhKJYe4REPbAVUsgyxldKeopaiBTAHdv-qI';
const TOKEN = `"id":"t1","userId":"3","name":"CI","created":1798761000000,"expires":1798848000000,"hash":"${HASH}"`;
const RECORDS = [
  ['user:1', 'login:ended', '{"expires":1798762200000,"v":1}'],
  ['user:2', 'generation', '{"number":1798761500000,"at":1798761540000,"v":1}'],
  ['user:3', 'api-tokens', `{"tokens":[{${TOKEN}}],"expires":1798848000000,"v":1}`],
  [`api-token:${HASH}`, 'token', `{${TOKEN},"v":1}`],
] as const;

const TABLES = `
  CREATE TABLE jwt_keys_format (version integer PRIMARY KEY);
  INSERT INTO jwt_keys_format VALUES (1);
  CREATE TABLE jwt_keys_counters (
    key text COLLATE "C" PRIMARY KEY,
    times bigint[] NOT NULL DEFAULT '{}',
    hits bigint[] NOT NULL DEFAULT '{}',
    total bigint NOT NULL DEFAULT 0,
    expires_at bigint NOT NULL DEFAULT 0);
  CREATE TABLE jwt_keys_records (
    grp text COLLATE "C", name text COLLATE "C", value text NOT NULL, expires_at bigint,
    PRIMARY KEY (grp, name))`;

async function expectRecordsToHold(store: Store) {
  const clock = manualClock(1798761600000);
  const secret = newSecret();
  const { app } = await startApp('express', {
    options: { keys: [{ secret }], store, storeTimeout: '20s', revocation: true, clock: clock.now },
  });
  const verdict = async (claims: object) => {
    const token = await new SignJWT({ exp: 1798761900, ...claims })
      .setProtectedHeader({ alg: 'HS256' })
      .sign(Buffer.from(secret));
    return app
      .get(TokenService)
      .verify(token)
      .then(
        () => 'accepted',
        (error) => error.code,
      );
  };
  expect(await verdict({ sub: '1', jti: 'ended' })).toBe('token_revoked');
  expect(await verdict({ sub: '1', jti: 'refreshed', orig_jti: 'ended' })).toBe('token_revoked');
  expect(await verdict({ sub: '1', jti: 'other' })).toBe('accepted');
  expect(await verdict({ sub: '2', gen: 1798761499999 })).toBe('token_revoked');
  expect(await verdict({ sub: '2', gen: 1798761500000 })).toBe('accepted');
  expect(await verdict({ sub: '2', iat: 1798761540 })).toBe('token_revoked');
  expect(await verdict({ sub: '2', iat: 1798761541 })).toBe('accepted');

  const apiTokens = app.get(ApiTokenService);
  const known = {
    id: 't1',
    userId: '3',
    name: 'CI',
    created: new Date('2026-12-31T23:50:00Z'),
    expires: new Date('2027-01-02T00:00:00Z'),
    scope: null,
    lastUsed: null,
  };
  expect(await apiTokens.list(3)).toEqual([known]);
  expect(await apiTokens.find(API_TOKEN)).toEqual(known);
  expect(await apiTokens.revoke(3, 't1')).toBe(true);
  expect(await apiTokens.find(API_TOKEN)).toBeNull();
}

/** The times of a counter's runs: 4 hits that have left the hour, then 2 and 1 that have not. */
const runTimes = () => [70, 20, 10].map((minutes) => Date.now() - minutes * 60_000);

async function expectCounterToHold(store: Store, times: number[]) {
  const { allowed, at, windows } = await store.hit([{ key: 'k', limit: 5, windowMs: 3_600_000 }]);
  expect(allowed).toBe(true);
  expect(windows).toEqual([{ remaining: 1, resetMs: times[1]! + 3_600_000 - at }]);
}

it('opens format 1 in memory', async () => {
  const store = memoryStore();
  for (const [group, name, value] of RECORDS) store.write(group, [{ name, value }]);
  await expectRecordsToHold(store);
});

describeWith(REDIS, 'format 1 in Redis', () => {
  it('opens', async () => {
    const server = await startRedis();
    onTestFinished(() => server.stop());
    const client = new Redis(server.url);
    onTestFinished(() => client.disconnect());
    const times = runTimes();
    await client.set('jwt-keys:format', '1');
    for (const [group, name, value] of RECORDS) {
      await client.set(`jwt-keys:{r:${group}}:${name}`, value);
    }
    await client.rpush(
      'jwt-keys:{counters}:3600000:k',
      times[0]!,
      4,
      times[1]!,
      2,
      times[2]!,
      1,
      7,
    );

    const store = redisStore(client);
    await expectRecordsToHold(store);
    await expectCounterToHold(store, times);
  });
});

describeWith(POSTGRES, 'format 1 in Postgres', () => {
  it('opens', async () => {
    const server = await startPostgres();
    onTestFinished(() => server.stop());
    const pool = new pg.Pool({ connectionString: server.url }).on('error', () => {});
    onTestFinished(() => pool.end());
    const times = runTimes();
    await pool.query(TABLES);
    for (const record of RECORDS) {
      await pool.query('INSERT INTO jwt_keys_records VALUES ($1, $2, $3, NULL)', [...record]);
    }
    await pool.query(`INSERT INTO jwt_keys_counters VALUES ('3600000:k', $1, '{4,2,1}', 7, $2)`, [
      times,
      times[2]! + 3_600_000,
    ]);

    const store = postgresStore(pool);
    await expectRecordsToHold(store);
    await expectCounterToHold(store, times);
  });
});

it('opens a password hash in the form that hashPassword gives', async () => {
  const hash =
    'scrypt$16384$Zk3vQ1x_T8mLw0bN-c7RyA$8$5$ZilcZbhSaC2F1selfYIU/uaylNKKzcqtvgOfQ3L7lmRH4v632//qXCRHPvaCz1g6OvyGu+mYhOwRPCGRn8ivhg==';
  expect(await verifyPassword('pässword', hash)).toBe(true);
  expect(await verifyPassword('password', hash)).toBe(false);
});
