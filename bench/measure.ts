import { randomBytes, randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import type { Profiler } from 'node:inspector';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { SignJWT } from 'jose';
import { newKeyPair } from '../test/support/fixtures.js';
import { send } from '../test/support/http.js';
import { type Server, startServer } from './process.js';
import { GROUP, LIMIT, type StackSetup } from './setup.js';
import { kidOf, type StackName, STACKS } from './stacks.js';
import { load, writeScript } from './wrk.js';

const USERS = 2000;
// The compiler shares the server's core, and is still busy after 5 seconds.
const WARM_UP_SECONDS = 8;
const LATENCY_SECONDS = 2;
// A shared machine's speed drifts from second to second, so the stacks take short turns.
export const TURN_MS = 100;
export const TURNS = 20;
export const ROUNDS_PER_START = 3;

export interface Plan {
  names: StackName[];
  /** How often the servers are started anew: two processes of one stack differ for life. */
  starts: number;
  redisPort: number;
  /** For wrk's scripts. */
  folder: string;
  /** Whether each server's CPU profile is taken during the rounds, which slows them. */
  isProfiled?: boolean;
}

/** One stack's requests per second in each round, and its latency after each start. */
export interface Result {
  perSecond: number[];
  p99Ms: number[];
  profiles: Profiler.Profile[];
}

export type Group = Pick<StackSetup, 'platform' | 'alg'>;
export const PLATFORMS: Group['platform'][] = ['fastify', 'express'];
export const ALGS: Group['alg'][] = ['RS256', 'HS256', 'ES256'];

type Sign = (sub: string, claims?: object, kid?: string) => Promise<string>;

function newKey(alg: Group['alg']): { key: string; sign: Sign } {
  const secret = randomBytes(32).toString('hex');
  const { privateKey, publicKey } =
    alg === 'RS256'
      ? newKeyPair('rsa', { modulusLength: 2048 })
      : newKeyPair('ec', { namedCurve: 'P-256' });
  const iat = Math.floor(Date.now() / 1000);
  return {
    key: alg === 'HS256' ? secret : (publicKey.export({ type: 'spki', format: 'pem' }) as string),
    sign: (sub, claims, kid = kidOf(0)) =>
      new SignJWT({
        sub,
        username: sub,
        groups: [GROUP],
        iat,
        exp: iat + 7200,
        jti: randomUUID(),
        ...claims,
      })
        .setProtectedHeader({ alg, typ: 'JWT', kid })
        .sign(alg === 'HS256' ? Buffer.from(secret) : privateKey),
  };
}

/** Throws unless the stack does all three jobs, so that none is fast by skipping one. */
async function checkRefusals(port: number, sign: Sign, signByStranger: Sign): Promise<void> {
  const status = async (token?: string) =>
    (await send(`http://127.0.0.1:${port}`, 'GET', '/r0', { token })).status;
  const [good, other] = [await sign(randomUUID()), await sign('other')];
  const expect = async (what: string, token: string | undefined, expected: number) => {
    const actual = await status(token);
    if (actual !== expected) throw new Error(`${what} got ${actual}, not ${expected}`);
  };
  await Promise.all(
    Array.from({ length: 10 }, async () => {
      for (let sent = 0; sent < LIMIT / 10; sent++) await expect('a good token', good, 200);
    }),
  );
  await expect('a request over the limit', good, 429);
  await expect('no token', undefined, 401);
  await expect('another key’s token', await signByStranger('other'), 401);
  await expect(
    'a known signature on other claims',
    other.replace(/[^.]+$/, good.split('.')[2]!),
    401,
  );
  await expect('an expired token', await sign('other', { exp: 1 }), 401);
  await expect('a user outside the group', await sign('other', { groups: [] }), 403);
}

interface Runner {
  name: StackName;
  server: Server;
  script: string;
  result: Result;
}

/** Only the stack under test runs: another's timers and garbage collection would share its core. */
async function awake<T>({ name, server }: Runner, work: (port: number) => Promise<T>): Promise<T> {
  server.child.kill('SIGCONT');
  try {
    return await work(server.port);
  } catch (error) {
    throw new Error(`${name}: ${(error as Error).message}`, { cause: error });
  } finally {
    server.child.kill('SIGSTOP');
  }
}

/** Each stack has a load of its own throughout, and is woken for its turns. */
async function playRound(runners: Runner[]): Promise<void> {
  const longest = Math.ceil((3 * runners.length * TURNS * TURN_MS) / 1000) + 10;
  const turns = runners.map((runner) => ({
    runner,
    ms: 0,
    loaded: load(runner.server.port, runner.script, longest),
  }));
  await sleep(200);
  for (let turn = 0; turn < TURNS; turn++) {
    for (const one of turn % 2 ? turns.toReversed() : turns) {
      const started = performance.now();
      await awake(one.runner, () => sleep(TURN_MS));
      one.ms += performance.now() - started;
    }
  }
  for (const { loaded } of turns) loaded.stop();
  await Promise.allSettled(turns.map(({ loaded }) => loaded));
  for (const { runner, ms, loaded } of turns) {
    const { requests } = await awake(runner, async (port) => {
      // Lets the server close this round's connections outside its next turn.
      await send(`http://127.0.0.1:${port}`, 'GET', '/none', { headers: { connection: 'close' } });
      return loaded;
    });
    runner.result.perSecond.push(requests / (ms / 1000));
  }
}

async function scriptFor(
  name: StackName,
  group: Group,
  sign: Sign,
  folder: string,
): Promise<string> {
  const { routes = 1, keys = 1 } = STACKS[name];
  const file = join(folder, `${group.platform}-${group.alg}-${routes}-${keys}.lua`);
  if (existsSync(file)) return file;
  const requests = Array.from({ length: USERS }, async (_, user) => ({
    path: `/r${user % routes}`,
    // Users are named by the group, since its stacks count in the Redis of the groups before.
    token: await sign(`${group.platform}-${group.alg}-${user}`, {}, kidOf(user % keys)),
  }));
  writeScript(file, await Promise.all(requests));
  return file;
}

export async function measure(group: Group, plan: Plan): Promise<Map<StackName, Result>> {
  const { names, starts, redisPort, folder } = plan;
  const [{ key, sign }, stranger] = [newKey(group.alg), newKey(group.alg)];
  const results = new Map<StackName, Result>(
    names.map((name) => [name, { perSecond: [], p99Ms: [], profiles: [] }]),
  );
  for (let start = 0; start < starts; start++) {
    const runners: Runner[] = [];
    try {
      // Both ways round, so that no stack is always the one that has waited longest.
      for (const name of start % 2 ? names.toReversed() : names) {
        const setup = { ...group, stack: name, key, redisPort };
        const server = await startServer('stack-server.js', setup);
        const script = await scriptFor(name, group, sign, folder);
        runners.push({ name, server, script, result: results.get(name)! });
        await awake(runners.at(-1)!, (port) => load(port, script, WARM_UP_SECONDS));
      }
      const profiled = plan.isProfiled ? runners : [];
      for (const runner of profiled) await awake(runner, () => runner.server.ask('startProfile'));
      for (let round = 0; round < ROUNDS_PER_START; round++) await playRound(runners);
      for (const runner of profiled) {
        const { profile } = await awake(runner, () => runner.server.ask('stopProfile'));
        runner.result.profiles.push(profile);
      }
      for (const runner of runners) {
        // Apart from the rounds, whose pauses would count as latency.
        const { p99Ms } = await awake(runner, (port) => load(port, runner.script, LATENCY_SECONDS));
        runner.result.p99Ms.push(p99Ms);
        if (!STACKS[runner.name].isBare) {
          await awake(runner, (port) => checkRefusals(port, sign, stranger.sign));
        }
      }
    } finally {
      for (const { server } of runners) await server.stop();
    }
  }
  return results;
}
