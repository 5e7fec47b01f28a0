import type { Profiler } from 'node:inspector';
import { join } from 'node:path';
import { checkStack, textOf } from './checks.js';
import { expecting } from './flood.js';
import type { Entrant, Run, Timing } from './plan.js';
import { pin, startServer } from './process.js';
import { awake, playFloodRound, playRound, type Runner, type Samples } from './rounds.js';
import type { Services } from './services.js';
import { STACKS } from './stacks.js';
import { forged, newSigner, type Signer, TRAFFIC, USER_IDS, validRequests } from './traffic.js';
import { load, type Script, writeScript } from './wrk.js';

const LATENCY_SECONDS = 1;
// An ES512 token takes milliseconds to sign and to verify, so a flood has fewer users.
const FLOOD_USERS = 250;

export interface Result extends Entrant, Samples {
  profiles: Profiler.Profile[];
}

type Load = Pick<Runner, 'valid' | 'script'> & { knownScript?: Script };

async function loadFor(run: Run, entrant: Entrant, signer: Signer, file: string): Promise<Load> {
  const [stack, { status }] = [STACKS[entrant.stack], TRAFFIC[run.traffic]];
  if (run.traffic !== 'flood') {
    const valid = await validRequests(signer, stack);
    return { valid, script: writeScript(file, status === 401 ? forged(valid) : valid, status) };
  }
  const requests = () => validRequests(signer, stack, USER_IDS.slice(0, FLOOD_USERS));
  const valid = await requests();
  return {
    valid,
    script: writeScript(file, forged(await requests()), status),
    knownScript: writeScript(`${file}.known`, valid, 200),
  };
}

/** The server has both cores meanwhile, so that the compiler's threads are done sooner. */
async function warmUp(
  port: number,
  run: Run,
  { valid, script, knownScript }: Load,
  seconds: number,
) {
  if (run.traffic !== 'forged') {
    // This fills the caches, and uses up every user's limit if the case asks for that.
    const count = valid.length * (run.traffic === 'throttled' ? TRAFFIC.throttled.rate.limit : 1);
    await expecting(200, port, count, (index) => textOf(valid[index % valid.length]!));
  }
  if (knownScript) await load(port, script, 1);
  await load(port, knownScript ?? script, seconds);
}

/** Runs one case. With `isProfiled`, it takes each server's CPU profile, which slows the rounds. */
export async function measure(
  run: Run,
  timing: Timing,
  { folder, redis, postgres }: Services,
  isProfiled = false,
): Promise<Result[]> {
  const { platform, alg, traffic } = run;
  const { rate } = TRAFFIC[traffic];
  const [signer, otherSigner] = [newSigner(alg), newSigner(alg)];
  const loads = new Map<string, Load>();
  const loadOf = async (entrant: Entrant) => {
    const { routes = 1, keys = 1 } = STACKS[entrant.stack];
    const file = join(folder, `${routes}-${keys}.lua`);
    if (!loads.has(file)) loads.set(file, await loadFor(run, entrant, signer, file));
    return loads.get(file)!;
  };
  const results = run.entrants.map((entrant): Result => ({
    ...entrant,
    perSecond: [],
    cpuMicroseconds: [],
    p99Ms: [],
    quietP99Ms: [],
    profiles: [],
  }));

  async function start(
    result: Result,
    database: number,
  ): Promise<Runner & Load & { samples: Result }> {
    const setup = {
      platform,
      alg,
      rate,
      stack: result.stack,
      build: result.build.folder,
      key: signer.key,
      // Each server has a database of its own, so that it sees no other server's counts.
      redisUrl: redis && `${redis.url}/${database}`,
      postgresUrl: postgres?.url,
    };
    const [server, itsLoad] = [
      await startServer('stack-server.js', setup, [], '0,1'),
      await loadOf(result),
    ];
    return { ...itsLoad, entrant: result, server, samples: result };
  }

  for (let index = 0; results.some(({ starts }) => index < starts); index++) {
    const playing = results.filter(({ starts }) => index < starts);
    const runners: Awaited<ReturnType<typeof start>>[] = [];
    await redis?.command('flushall');
    try {
      // The order alternates, so that no stack is always the one that has waited longest.
      for (const result of index % 2 ? playing.toReversed() : playing) {
        const runner = await start(result, runners.length);
        runners.push(runner);
        await awake(runner, (port) => warmUp(port, run, runner, timing.warmUpSeconds));
        if (!timing.onBothCores) pin(runner.server.child.pid!, 0);
      }
      const profiled = isProfiled ? runners : [];
      for (const runner of profiled) await awake(runner, () => runner.server.ask('startProfile'));
      for (let round = 0; round < timing.rounds; round++) {
        if (traffic !== 'flood') await playRound(runners, timing.turns);
        else await playFloodRound(round % 2 ? runners.toReversed() : runners, timing.turns);
      }
      for (const runner of profiled) {
        const { profile } = await awake(runner, () => runner.server.ask('stopProfile'));
        runner.samples.profiles.push(profile);
      }
      for (const runner of runners) {
        const { server, script, samples } = runner;
        const { isBare, uses } = STACKS[samples.stack];
        const table = uses?.includes('postgres') ? postgres : undefined;
        await awake(runner, async (port) => {
          // Latency is measured apart from the rounds, whose pauses would count.
          if (traffic !== 'flood') {
            samples.p99Ms.push((await load(port, script, LATENCY_SECONDS)).p99Ms);
          }
          if (!isBare) await checkStack({ server, rate, signer, otherSigner, postgres: table });
        });
      }
    } finally {
      for (const { server } of runners) await server.stop();
    }
  }
  return results;
}
