import { randomUUID } from 'node:crypto';
import { cpSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { spawn } from 'node:child_process';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { newSecret } from '../support/fixtures.js';
import { type Call, send } from '../support/http.js';
import { POSTGRES, startPostgres } from '../support/postgres.js';
import { describeWith } from '../support/programs.js';
import { endProcess, REDIS, startRedis, untilPrinted } from '../support/redis.js';
import { ENV, lazy, removeWorkspace, ROOT, run, WORKSPACE, write } from './workspace.js';

const RELEASED_COMMIT = '5588004';

/** Compiles the library in `folder`, and puts a replica beside it that imports it by its name. */
async function build(folder: string): Promise<string> {
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
  // scripts/make.js would install that commit's packages into the linked node_modules.
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  await run(folder, [process.execPath, tsc, '-p', 'libs/jwt-keys/tsconfig.lib.json', '--noCheck']);
  const program = join(folder, 'replica.js');
  write(program, readFileSync(new URL('rolling-replica.js', import.meta.url), 'utf8'));
  return program;
}

const SOURCES = ['package.json', 'tsconfig.json', 'libs'];
const PROGRAMS = {
  released: lazy(async () => {
    const [folder, archive] = [join(WORKSPACE, 'released'), join(WORKSPACE, 'released.tar')];
    mkdirSync(folder);
    await run(ROOT, ['git', 'archive', '-o', archive, RELEASED_COMMIT, ...SOURCES]).catch(
      (cause) => {
        throw new Error('This test needs the full history. Run `git fetch --unshallow`.', {
          cause,
        });
      },
    );
    await run(folder, ['tar', '-xf', archive]);
    return build(folder);
  }),
  current: lazy(async () => {
    const folder = join(WORKSPACE, 'current');
    for (const name of SOURCES) cpSync(join(ROOT, name), join(folder, name), { recursive: true });
    return build(folder);
  }),
};
type Version = keyof typeof PROGRAMS;

async function startReplica(version: Version, settings: object) {
  const env = { ...ENV, REPLICA: JSON.stringify(settings) };
  const child = spawn(process.execPath, [await PROGRAMS[version]()], { env });
  const [, url] = await untilPrinted(child, /ready (\S+)\n/);
  const request = (method: string, path: string, call?: Call) => send(url!, method, path, call);
  const tryPassword = (username: string, password: string) =>
    request('POST', '/auth/token', { json: { username, password } });
  return {
    request,
    tryPassword,
    logIn: async (username: string) => (await tryPassword(username, 'right')).body,
    refreshDevice: (permanent: string) =>
      request('POST', '/auth/device-refresh-token', { headers: { 'permanent-token': permanent } }),
    /** The status of a request with this `Authorization` header. */
    status: async (authorization: string) =>
      (await request('GET', '/me', { headers: { authorization } })).status,
    /** Calls a method of `ApiTokenService`, `KeyRingService` or `ThrottleService`. */
    async call(service: 'apiTokens' | 'keys' | 'throttles', method: string, ...values: unknown[]) {
      const { status, body } = await request('POST', '/call', {
        json: { service, method, values },
      });
      expect(status).toBe(201);
      return body.result;
    },
    stop: () => endProcess(child, 'SIGKILL'),
  };
}
type Replica = Awaited<ReturnType<typeof startReplica>>;

afterAll(removeWorkspace);

const ORDERS: [Version, Version][] = [
  ['released', 'current'],
  ['current', 'released'],
];

for (const [need, startServer] of [
  [REDIS, startRedis],
  [POSTGRES, startPostgres],
] as const) {
  describeWith(need, `the release beside the current code on one ${need.name}`, () => {
    describe.each(ORDERS)('when the %s code starts first', (first, second) => {
      const replicas = {} as Record<Version, Replica>;
      let server: { url: string; stop(): Promise<void> };
      let settings: object;
      beforeAll(async () => {
        server = await startServer();
        settings = { url: server.url, secret: newSecret() };
        for (const version of [first, second]) {
          replicas[version] = await startReplica(version, settings);
        }
      });
      afterAll(async () => {
        for (const replica of Object.values(replicas)) await replica.stop();
        await server.stop();
      });

      describe.each(ORDERS)('what the %s code does holds on the %s code', (doer, observer) => {
        const setUp = () => ({
          one: replicas[doer],
          other: replicas[observer],
          user: randomUUID(),
        });

        it('for a login, its refreshes and its logout', async () => {
          const { one, other, user } = setUp();
          const login = await one.logIn(user);
          expect(await other.status(`Bearer ${login.token}`)).toBe(200);
          const refreshed = (
            await other.request('POST', '/auth/refresh', { json: { token: login.token } })
          ).body;
          const rotated = (await one.refreshDevice(login.permanent_token)).body;
          expect((await other.refreshDevice(login.permanent_token)).body.permanent_token).toBe(
            rotated.permanent_token,
          );
          const latest = (await other.refreshDevice(rotated.permanent_token)).body;
          const tokens = [login, refreshed, rotated, latest].map(({ token }) => `Bearer ${token}`);
          for (const token of tokens) expect(await one.status(token)).toBe(200);

          expect(
            (await one.request('POST', '/auth/logout', { token: refreshed.token })).status,
          ).toBe(204);
          for (const token of tokens) expect(await other.status(token)).toBe(401);
          expect((await other.refreshDevice(latest.permanent_token)).status).toBe(400);
        });

        it('for the logout of a device', async () => {
          const { one, other, user } = setUp();
          const [{ token }, lost] = [await one.logIn(user), await other.logIn(user)];
          expect(
            (await one.request('DELETE', `/auth/devices/${lost.device_id}`, { token })).status,
          ).toBe(204);
          expect(await other.status(`Bearer ${lost.token}`)).toBe(401);
          expect((await other.request('GET', '/auth/devices', { token })).body).toHaveLength(1);
        });

        it('for API tokens, whichever of them made one', async () => {
          const { one, other, user } = setUp();
          for (const maker of [one, other]) {
            const text = newSecret();
            const { id } = await maker.call('apiTokens', 'import', user, text);
            expect(await other.status(`Token ${text}`)).toBe(200);
            expect(await other.call('apiTokens', 'list', user)).toMatchObject([{ id }]);
            expect(await one.call('apiTokens', 'revoke', user, id)).toBe(true);
            expect(await other.status(`Token ${text}`)).toBe(401);
            expect(await other.call('apiTokens', 'list', user)).toEqual([]);

            const restored = await other.call('apiTokens', 'import', user, text);
            expect(await one.status(`Token ${text}`)).toBe(200);
            await one.call('apiTokens', 'revoke', user, restored.id);
          }
        });

        it('for an API token with a scope, which the release never accepts', async () => {
          const { one, other, user } = setUp();
          const { current, released } = replicas;
          const { id, token } = await current.call('apiTokens', 'create', user, { scope: ['a'] });
          expect(await current.status(`Token ${token}`)).toBe(200);
          expect(await released.status(`Token ${token}`)).toBe(401);
          await released.call('apiTokens', 'create', user);
          expect(await other.call('apiTokens', 'list', user)).toMatchObject([{ id }, {}]);
          expect((await current.call('apiTokens', 'list', user))[0].scope).toEqual(['a']);

          expect(await one.call('apiTokens', 'revoke', user, id)).toBe(true);
          expect(await current.status(`Token ${token}`)).toBe(401);
        });

        it('for a logout everywhere, and for what is made after it', async () => {
          const { one, other, user } = setUp();
          const statuses = (headers: string[]) =>
            Promise.all([one, other].flatMap((replica) => headers.map(replica.status)));
          const credentials = async () => {
            const made: string[] = [];
            for (const maker of [one, other]) {
              made.push(`Bearer ${(await maker.logIn(user)).token}`);
              made.push(`Token ${(await maker.call('apiTokens', 'create', user)).token}`);
            }
            return made;
          };
          // The second round starts in a generation that is not the first.
          for (let round = 0; round < 2; round++) {
            const made = await credentials();
            expect(await statuses(made)).toEqual(Array(8).fill(200));
            const headers = { authorization: made[0]! };
            expect((await one.request('POST', '/auth/logout-all', { headers })).status).toBe(204);
            expect(await statuses(made)).toEqual(Array(8).fill(401));
            expect(await other.call('apiTokens', 'list', user)).toEqual([]);
          }
        });

        it('for the counts of throttles and of wrong passwords', async () => {
          const { one, other, user } = setUp();
          const { token } = await one.logIn(user);
          const [hits, guesses] = [[] as number[], [] as number[]];
          for (const replica of [one, other, one, other, one]) {
            hits.push((await replica.request('GET', '/three', { token })).status);
            guesses.push((await replica.tryPassword(user, 'wrong')).status);
          }
          expect(hits).toEqual([200, 200, 200, 429, 429]);
          expect(guesses).toEqual([400, 400, 400, 429, 429]);
        });

        it('for a rotation of the managed keys', async () => {
          const { one, other, user } = setUp();
          await one.call('keys', 'rotate', { immediately: true });
          expect(await other.status(`Bearer ${(await one.logIn(user)).token}`)).toBe(200);
        });
      });

      it('shares a count that has costs, a block and a reset with the released code', async () => {
        const { released, current } = replicas;
        const id = randomUUID();
        const { token } = await current.logIn(id);
        const statuses = async (...order: Replica[]) => {
          const found: number[] = [];
          for (const one of order) {
            found.push((await one.request('GET', '/costly', { token })).status);
          }
          return found;
        };
        expect(await statuses(current, released, current)).toEqual([200, 200, 200]);
        expect(await statuses(released, current, released)).toEqual([429, 429, 429]);
        const { resetMs } = await current.call('throttles', 'usage', 'costly', { id });
        expect(resetMs).toBeGreaterThan(3_600_000);
        await current.call('throttles', 'reset', 'costly', { id });
        expect(await statuses(released, current, current, released)).toEqual([200, 200, 200, 429]);
      });

      it('lets the released code start again afterwards, as in a rollback', async () => {
        const user = randomUUID();
        const [kept, ended] = [
          await replicas.current.logIn(user),
          await replicas.current.logIn(user),
        ];
        await replicas.current.request('POST', '/auth/logout', { token: ended.token });
        await replicas.released.stop();
        replicas.released = await startReplica('released', settings);

        expect(await replicas.released.status(`Bearer ${kept.token}`)).toBe(200);
        expect(await replicas.released.status(`Bearer ${ended.token}`)).toBe(401);
      });
    });
  });
}
