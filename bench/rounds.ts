import { setTimeout as sleep } from 'node:timers/promises';
import { send } from '../test/support/http.js';
import { textOf } from './checks.js';
import { expecting } from './flood.js';
import type { Entrant } from './plan.js';
import type { Server } from './process.js';
import { quantile } from './report.js';
import type { Request } from './traffic.js';
import { load, type Script } from './wrk.js';

// A shared machine's speed drifts from second to second, so the stacks take short turns.
export const TURN_MS = 100;

/** One stack's figures. Each list has an item for each round, unless it says otherwise. */
export interface Samples {
  perSecond: number[];
  /** The server's CPU time for each request, on all of its threads. */
  cpuMicroseconds: number[];
  /** In a flood, this is for the known tokens. Elsewhere it has an item for each start. */
  p99Ms: number[];
  /** The p99 of the known tokens just before each flood. */
  quietP99Ms: number[];
}

export interface Runner {
  entrant: Entrant;
  server: Server;
  /** One valid request for each user. */
  valid: Request[];
  script: Script;
  samples: Samples;
}

/** Only the stack under test runs: another's timers and garbage collection would share its core. */
export async function awake<T>(runner: Runner, work: (port: number) => Promise<T>): Promise<T> {
  const { entrant, server } = runner;
  server.child.kill('SIGCONT');
  try {
    return await work(server.port);
  } catch (error) {
    throw new Error(`${entrant.id}: ${(error as Error).message}`, { cause: error });
  } finally {
    server.child.kill('SIGSTOP');
  }
}

async function cpuOf({ server }: Runner): Promise<number> {
  const { user, system } = await server.ask('cpuUsage');
  return user + system;
}

/** Each stack has a load of its own throughout, and is woken for its turns. */
export async function playRound(runners: Runner[], turns: number): Promise<void> {
  const longest = Math.ceil((3 * runners.length * turns * TURN_MS) / 1000) + 10;
  const cpuBefore: number[] = [];
  for (const runner of runners) cpuBefore.push(await awake(runner, () => cpuOf(runner)));
  const players = runners.map((runner) => ({
    runner,
    ms: 0,
    loaded: load(runner.server.port, runner.script, longest),
  }));
  await sleep(200);
  for (let turn = 0; turn < turns; turn++) {
    for (const one of turn % 2 ? players.toReversed() : players) {
      const started = performance.now();
      await awake(one.runner, () => sleep(TURN_MS));
      one.ms += performance.now() - started;
    }
  }
  for (const { loaded } of players) loaded.stop();
  await Promise.allSettled(players.map(({ loaded }) => loaded));
  for (const [index, { runner, ms, loaded }] of players.entries()) {
    await awake(runner, async (port) => {
      // This lets the server close this round's connections outside its next turn.
      await send(`http://127.0.0.1:${port}`, 'GET', '/none', { headers: { connection: 'close' } });
      const { requests } = await loaded;
      runner.samples.perSecond.push(requests / (ms / 1000));
      runner.samples.cpuMicroseconds.push(((await cpuOf(runner)) - cpuBefore[index]!) / requests);
    });
  }
}

/**
 * Times known tokens, first alone and then beside wrk's forged ones. The stacks take one long turn
 * each, because a pause would count as latency.
 */
export async function playFloodRound(runners: Runner[], turns: number): Promise<void> {
  const ms = turns * TURN_MS;
  for (const runner of runners) {
    const { samples, script } = runner;
    const known = runner.valid.map(textOf);
    await awake(runner, async (port) => {
      const p99Within = async (durationMs: number) => {
        const end = performance.now() + durationMs;
        const next = (index: number) =>
          performance.now() < end ? known[index % known.length] : undefined;
        // The pauses keep this load light, so that the latency is the flood's doing.
        return quantile((await expecting(200, port, Infinity, next, 8, 10)).latenciesMs, 0.99);
      };
      samples.quietP99Ms.push(await p99Within(ms / 2));
      const started = performance.now();
      const loaded = load(port, script, Math.ceil(ms / 1000) + 30);
      await sleep(200);
      samples.p99Ms.push(await p99Within(ms * 1.5).finally(() => loaded.stop()));
      samples.perSecond.push((await loaded).requests / ((performance.now() - started) / 1000));
      // One more forged token waits behind the rest of the flood, which the next round must not meet.
      await send(`http://127.0.0.1:${port}`, 'GET', '/r0', { token: script.sample });
    });
  }
}
