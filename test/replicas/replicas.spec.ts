import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { type Answer, send } from '../support/http.js';
import { newSecret } from '../support/fixtures.js';
import { POSTGRES, startPostgres } from '../support/postgres.js';
import { describeWith } from '../support/programs.js';
import { REDIS, type RedisServer, startRedis, startRedisCluster } from '../support/redis.js';
import { buildReplica, type Replica, startReplica } from './processes.js';

async function dumpOf(nodes: RedisServer[]): Promise<string> {
  const everything = `local all = {}
    for _, key in ipairs(redis.call('KEYS', '*')) do
      local list = redis.call('TYPE', key).ok == 'list'
      all[#all + 1] = { key, list and redis.call('LRANGE', key, 0, -1) or redis.call('GET', key) }
    end
    return all`;
  return JSON.stringify(await Promise.all(nodes.map((one) => one.command('EVAL', everything, 0))));
}

const BACKENDS = [
  {
    name: 'Redis',
    need: REDIS,
    clients: ['ioredis', 'node-redis'],
    start: () => startRedis().then((one) => ({ ...one, dump: () => dumpOf([one]) })),
  },
  {
    name: 'Redis Cluster',
    need: REDIS,
    clients: ['node-redis-cluster', 'ioredis-cluster'],
    start: () => startRedisCluster().then((one) => ({ ...one, dump: () => dumpOf(one.nodes) })),
  },
  { name: 'Postgres', need: POSTGRES, clients: ['pg', 'pg'], start: startPostgres },
] as const;

// The default storeTimeout is 500 ms. The rest is for a loaded machine.
const LONGEST_WAIT_MS = 2500;
const RECOVERY = { timeout: 30_000, interval: 100 };

let built: Awaited<ReturnType<typeof buildReplica>>;
// The servers start while the replica is built, because a Cluster needs seconds to form.
const servers = new Map<string, ReturnType<(typeof BACKENDS)[number]['start']>>();
beforeAll(async () => {
  for (const { name, need, start } of BACKENDS) if (need.path) servers.set(name, start());
  [built] = await Promise.all([buildReplica(), Promise.allSettled(servers.values())]);
});
afterAll(async () => {
  built?.remove();
  await Promise.allSettled([...servers.values()].map(async (server) => (await server).stop()));
});

let addresses = 0;
const newAddress = () => ({ 'x-forwarded-for': `10.0.${++addresses >> 8}.${addresses & 255}` });
const outcome = ({ status, body }: Answer) => (status < 300 ? status : `${status} ${body.code}`);
const me = async (replica: Replica, token: string) =>
  outcome(await replica.send('GET', '/me', { token }));
const refresh = (replica: Replica, permanentToken: string) =>
  replica.send('POST', '/auth/device-refresh-token', {
    headers: { 'permanent-token': permanentToken },
  });

async function login(replica: Replica, username: string = randomUUID()) {
  const json = { username, password: `${username}-password` };
  const { status, body } = await replica.send('POST', '/auth/token', {
    json,
    headers: newAddress(),
  });
  expect(status).toBe(200);
  return { username, ...(body as Record<'token' | 'permanent_token' | 'device_id', string>) };
}

function countOf(outcomes: unknown[]): Record<string, number> {
  const counts: Record<string, number> = {};
  for (const one of outcomes.map(String)) counts[one] = (counts[one] ?? 0) + 1;
  return counts;
}

for (const { name, need, clients, start } of BACKENDS) {
  describeWith(need, `two processes on ${name}`, () => {
    const secret = newSecret();
    let server: Awaited<ReturnType<typeof start>>;
    let a: Replica;
    let b: Replica;
    const either = (index: number) => (index % 2 ? a : b);
    const startBoth = async () => {
      const shared = { url: server.url, secret };
      [a, b] = await Promise.all([
        startReplica(built.program, { ...shared, client: clients[0], adapter: 'express' }),
        startReplica(built.program, { ...shared, client: clients[1], adapter: 'fastify' }),
      ]);
    };
    beforeAll(async () => {
      server = await servers.get(name)!;
      await startBoth();
    });
    afterAll(() => Promise.all([a?.kill(), b?.kill()]));

    it.each([
      ['anonymous', '/hundred'],
      ['checked for revocation', '/hundred-each'],
    ])('admit exactly 100 of 1,000 requests sent at once, %s', async (_, path) => {
      const { token } = await login(a);
      const answers = await Promise.all(
        Array.from({ length: 1000 }, (_, index) => either(index).send('GET', path, { token })),
      );
      expect(countOf(answers.map(outcome))).toEqual({ 200: 100, '429 throttled': 900 });
    });

    /** A client with an address of its own. */
    function newClient() {
      const headers = newAddress();
      const ip = headers['x-forwarded-for'];
      const get = (replica: Replica, path: string) => replica.send('GET', path, { headers });
      return {
        get,
        burst: (count: number, path: string) =>
          Promise.all(Array.from({ length: count }, (_, index) => get(either(index), path))),
        usage: async (replica: Replica, scope: string) =>
          (await get(replica, `/usage/${scope}/${ip}`)).body,
        reset: async (replica: Replica, scope: string) =>
          outcome(await get(replica, `/reset/${scope}/${ip}`)),
      };
    }

    it('admit exactly the costs that fit, and count nothing for a denied request', async () => {
      const { get, burst, usage } = newClient();
      const tooLarge = await get(a, '/batch?size=101');
      expect([tooLarge.status, tooLarge.headers['retry-after']]).toEqual([429, undefined]);
      const responses = await burst(40, '/batch?size=7');
      expect(countOf(responses.map(outcome))).toEqual({ 200: 14, '429 throttled': 26 });
      expect(await usage(a, 'batch')).toMatchObject({ limit: 100, remaining: 2 });
      expect(await usage(b, 'daily')).toMatchObject({ limit: 5000, remaining: 4902 });
      expect(outcome(await get(b, '/batch?size=2'))).toBe(200);
      expect(outcome(await get(a, '/batch?size=1'))).toBe('429 throttled');
    });

    it('block a client on both, until either resets its count', async () => {
      const { burst, usage, reset } = newClient();
      for (const [here, there] of [[a, b] as const, [b, a] as const]) {
        const responses = await burst(20, '/strict');
        expect(countOf(responses.map(outcome))).toEqual({ 200: 3, '429 throttled': 17 });
        // The window alone would free a request within an hour.
        for (const { headers } of responses.filter(({ status }) => status === 429)) {
          expect(Number(headers['retry-after'])).toBeGreaterThan(7100);
        }
        expect((await usage(there, 'strict')).resetMs).toBeGreaterThan(7_100_000);
        expect(await reset(here, 'strict')).toBe(200);
        expect(await usage(there, 'strict')).toEqual({ limit: 3, remaining: 3, resetMs: 0 });
      }
    });

    it('count from zero on both when a block has ended', async () => {
      const { get, usage } = newClient();
      for (const replicas of [
        [a, b, a],
        [b, a, b],
      ]) {
        await expect
          .poll(() => usage(replicas[0]!, 'brief'), RECOVERY)
          .toMatchObject({ remaining: 2 });
        const outcomes = [];
        for (const replica of replicas) outcomes.push(outcome(await get(replica, '/brief')));
        expect(outcomes).toEqual([200, 200, '429 throttled']);
      }
    });

    it.each([
      ['POST', '/auth/logout'],
      ['POST', '/auth/logout-all'],
      ['DELETE', '/auth/device-logout'],
    ])('refuse a cached token on the next request after %s %s on the other', async (verb, path) => {
      for (const [here, there] of [[a, b] as const, [b, a] as const]) {
        const { token, device_id, permanent_token } = await login(here);
        expect([await me(there, token), await me(there, token)]).toEqual([200, 200]);
        const headers = { 'device-id': device_id };
        expect((await here.send(verb, path, { token, headers })).status).toBe(204);
        expect(await me(there, token)).toBe('401 token_revoked');
        expect(outcome(await refresh(there, permanent_token))).toBe('400 permanent_token_invalid');
      }
    });

    it('load a cached user again on the next request after the other has invalidated it', async () => {
      for (const [here, there] of [[a, b] as const, [b, a] as const]) {
        const { token, username } = await login(here);
        const get = (replica: Replica, path: string) =>
          send(replica.urls.singleUse, 'GET', path, { token });
        let cached = (await get(there, '/lookup')).body;
        for (let round = 0; round < 3; round++) {
          expect(await get(there, '/lookup')).toMatchObject({ status: 200, body: cached });
          expect(outcome(await get(here, `/invalidate/${username}`))).toBe(200);
          const { status, body } = await get(there, '/lookup');
          expect([status, body === cached]).toEqual([200, false]);
          cached = body;
        }
        expect(outcome(await here.send('POST', '/auth/logout-all', { token }))).toBe(204);
        expect(outcome(await get(there, '/lookup'))).toBe('401 token_revoked');
      }
    });

    it('let exactly one of 50 calls at once consume a token', async () => {
      const { token } = (await a.send('GET', '/reset-link')).body;
      const answers = await Promise.all(
        Array.from({ length: 50 }, (_, index) =>
          either(index).send('GET', `/consume?token=${token}`),
        ),
      );
      expect(countOf(answers.map(outcome))).toEqual({ 200: 1, '401 token_used': 49 });
    });

    it('let exactly one of 50 single-use refreshes succeed, and accept its new token', async () => {
      const post = (index: number, path: string, json: object) =>
        send(either(index).urls.singleUse, 'POST', path, { json });
      const { body } = await post(0, '/auth/token', { username: 'x', password: 'x-password' });
      // The second token is one of a previous system, which `exchange` accepts.
      for (const refresh_token of [body.refresh_token, randomUUID()]) {
        const responses = await Promise.all(
          Array.from({ length: 50 }, (_, index) => post(index, '/auth/refresh', { refresh_token })),
        );
        expect(countOf(responses.map(outcome))).toEqual({ 200: 1, '401 refresh_token_reused': 49 });
        const winner = responses.findIndex(({ status }) => status === 200);
        expect(outcome(await post(winner + 1, '/auth/refresh', responses[winner]!.body))).toBe(200);
      }
    });

    it('give 20 refreshes at once one successor, and log out only that device on a late replay', async () => {
      const phone = await login(a);
      const laptop = await login(b, phone.username);
      const answers = await Promise.all(
        Array.from({ length: 20 }, (_, index) => refresh(either(index), phone.permanent_token)),
      );
      expect(countOf(answers.map(outcome))).toEqual({ 200: 20 });
      const { permanent_token: successor, token } = answers[0]!.body;
      expect(successor).not.toBe(phone.permanent_token);
      expect(countOf(answers.map(({ body }) => body.permanent_token))).toEqual({ [successor]: 20 });
      expect(await me(a, token)).toBe(200);

      await Promise.all([a.advance(31), b.advance(31)]);
      expect(outcome(await refresh(b, phone.permanent_token))).toBe('400 permanent_token_reused');
      expect(await me(a, token)).toBe('401 token_revoked');
      expect(outcome(await refresh(a, successor))).toBe('400 permanent_token_invalid');
      expect(await me(a, laptop.token)).toBe(200);
      expect(outcome(await refresh(a, laptop.permanent_token))).toBe(200);
    });

    it("let nobody list or remove another user's device", async () => {
      const owner = await login(a);
      // A name that would reach into the owner's records if keys were joined carelessly.
      const { token, device_id } = await login(b, `${owner.username}}:device:${owner.device_id}`);
      const listed = await a.send('GET', '/auth/devices', { token });
      expect(listed.body.map(({ id }: { id: string }) => id)).toEqual([device_id]);
      const headers = { 'device-id': owner.device_id };
      const removals = [
        await a.send('DELETE', `/auth/devices/${owner.device_id}`, { token }),
        await b.send('DELETE', '/auth/device-logout', { token, headers }),
      ];
      expect(removals.map(outcome)).toEqual(['404 not_found', '404 not_found']);
      expect(await me(b, owner.token)).toBe(200);
    });

    it('leave no usable token in a dump of the store', async () => {
      const first = await login(a);
      const second = (await refresh(b, first.permanent_token)).body;
      const apiToken = (await a.send('GET', '/api-token', { token: first.token })).body.token;
      const asApiToken = (text: string) =>
        b.send('GET', '/me', { headers: { authorization: `Token ${text}` } });
      expect(outcome(await asApiToken(apiToken))).toBe(200);
      const ended = await login(a, first.username);
      await a.send('POST', '/auth/logout', { token: ended.token });

      const dump = await server.dump();
      expect(dump).toContain(first.device_id);
      const [form, user, device, ownSecret, seal] = second.permanent_token.split('.');
      const secrets = [
        ...[first, second, ended].map(({ token }) => token.split('.')[2]),
        first.permanent_token.split('.')[3],
        ownSecret,
        apiToken,
        secret,
        `${first.username}-password`,
      ];
      for (const text of secrets) expect(dump).not.toContain(text);
      // Nor does any stored hash, salt or key work in a secret's place.
      const stored = new Set(dump.match(/(?<![\w-])[\w-]{43}(?![\w-])/g));
      expect(stored.size).toBeGreaterThan(3);
      for (const text of stored) {
        const forged = [form, user, device, text, seal].join('.');
        expect(outcome(await refresh(a, forged))).toBe('400 permanent_token_invalid');
        expect(outcome(await asApiToken(text))).toBe('401 api_token_invalid');
      }
    });

    it('keep every acknowledged login and logout through SIGKILL', async () => {
      const kept: Awaited<ReturnType<typeof login>>[] = [];
      const ended: typeof kept = [];
      let killing: Promise<unknown> | undefined;
      const work = async (replica: Replica) => {
        for (;;) {
          kept.push(await login(replica));
          const device = await login(replica);
          const answer = await replica.send('POST', '/auth/logout', { token: device.token });
          expect(answer.status).toBe(204);
          if (ended.push(device) >= 20) killing ??= Promise.all([a.kill(), b.kill()]);
        }
      };
      const stops = await Promise.allSettled([a, b, a, b, a, b].map(work));
      await killing;
      const cut = { reason: { code: expect.stringMatching(/^(ECONN|EPIPE)/) } };
      expect(stops).toMatchObject(stops.map(() => cut));

      await startBoth();
      for (const [index, { token, permanent_token }] of kept.entries()) {
        expect(await me(either(index), token)).toBe(200);
        expect(outcome(await refresh(either(index), permanent_token))).toBe(200);
      }
      for (const [index, { token, permanent_token }] of ended.entries()) {
        expect(await me(either(index), token)).toBe('401 token_revoked');
        const again = await refresh(either(index), permanent_token);
        expect(outcome(again)).toBe('400 permanent_token_invalid');
      }
    });

    it.each([
      ['frozen', 'freeze', 'thaw'],
      ['stopped', 'halt', 'resume'],
    ] as const)('fail safely with the store %s, and recover', async (_, breakIt, mendIt) => {
      const [good, revoked] = [await login(a), await login(a)];
      expect(await me(b, revoked.token)).toBe(200);
      await a.send('POST', '/auth/logout', { token: revoked.token });

      let mending: Promise<unknown> | undefined;
      const mend = async () => {
        await (mending ??= Promise.resolve(server[mendIt]()));
      };
      onTestFinished(mend);
      await server[breakIt]();
      const waits: number[] = [];
      const timed = async (...call: Parameters<typeof send>) => {
        const started = performance.now();
        const answer = await send(...call);
        waits.push(performance.now() - started);
        return outcome(answer);
      };
      const thrice = async (urls: string[]) => {
        const [headers, outcomes] = [newAddress(), [] as unknown[]];
        for (const url of urls) outcomes.push(await timed(url, 'GET', '/two', { headers }));
        return outcomes;
      };
      const DOWN = '503 store_unavailable';
      const during = [a, b].map(({ urls: { local, allow, deny } }) =>
        Promise.all([
          thrice([local, local, local]),
          thrice([allow, allow, allow]),
          thrice([deny, deny, deny]),
          timed(local, 'GET', '/me', { token: revoked.token }),
          timed(allow, 'GET', '/me', { token: revoked.token }),
          timed(local, 'GET', '/auth/devices', { token: good.token }),
          timed(local, 'POST', '/auth/token', { json: { username: 'x', password: 'x-password' } }),
          timed(local, 'GET', '/usage/strict/10.1.0.1'),
          timed(allow, 'GET', '/reset/strict/10.1.0.1'),
        ]),
      );
      for (const outcomes of await Promise.all(during)) {
        const throttles = [[200, 200, '429 throttled'], Array(3).fill(200), Array(3).fill(DOWN)];
        expect(outcomes).toEqual([...throttles, ...Array(6).fill(DOWN)]);
      }
      expect(Math.max(...waits)).toBeLessThan(LONGEST_WAIT_MS);

      await mend();
      for (const url of [a, b].flatMap(({ urls }) => [urls.local, urls.allow, urls.deny])) {
        const ask = async (token: string) => outcome(await send(url, 'GET', '/me', { token }));
        await expect.poll(() => ask(good.token), RECOVERY).toBe(200);
        await expect.poll(() => ask(revoked.token), RECOVERY).toBe('401 token_revoked');
      }
      // Three applications share a count again.
      await expect
        .poll(() => thrice([a.urls.local, b.urls.deny, b.urls.allow]), RECOVERY)
        .toEqual([200, 200, '429 throttled']);
    });
  });
}
