// npm run bench -- --help
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Option, program } from 'commander';
import { findProgram } from '../test/support/programs.js';
import { REDIS, startRedis } from '../test/support/redis.js';
import { newFile, positive } from './arguments.js';
import { chart } from './chart.js';
import {
  ALGS,
  measure,
  PLATFORMS,
  type Result,
  ROUNDS_PER_START,
  TURN_MS,
  TURNS,
} from './measure.js';
import { machine, pin } from './process.js';
import { Claims, median, printTable, quantile, whole } from './report.js';
import { type StackName, STACKS } from './stacks.js';
import { CONNECTIONS } from './wrk.js';

// Most targets are on Fastify with RS256, so it is started this many times as often.
const HEADLINE_FACTOR = 3;

const options = program
  .name('npm run bench --')
  .addOption(new Option('--platform <names...>', 'only these').choices(PLATFORMS))
  .addOption(new Option('--alg <names...>', 'only these').choices(ALGS))
  .addOption(new Option('--stack <names...>', 'only these').choices(Object.keys(STACKS)))
  .option('--starts <count>', 'how often each server is started', positive, 2)
  .option('--chart <file>', 'where to draw Fastify with RS256', newFile, 'dist/throughput.svg')
  .parse()
  .opts<{
    platform?: typeof PLATFORMS;
    alg?: typeof ALGS;
    stack?: StackName[];
    starts: number;
    chart: string;
  }>();

type Samples = Map<StackName, Result>;

/** Each round's own ratio, which a machine that drifts disturbs least. None if a stack did not run. */
function ratios(samples: Samples, over: StackName[], under: StackName[]): number[] {
  if (![...over, ...under].every((name) => samples.has(name))) return [];
  const product = (names: StackName[], round: number) =>
    names.reduce((result, name) => result * samples.get(name)!.perSecond[round]!, 1);
  return samples
    .get(over[0]!)!
    .perSecond.map((_, round) => product(over, round) / product(under, round));
}

type Target = [claim: string, over: StackName[], under: StackName[], least: number];

const HEADLINE: Target[] = [
  ['ours to bare Nest', ['ours'], ['bare'], 0.85],
  ['ours to the fast-jwt guard', ['ours'], ['fast-jwt'], 1.1],
  ['ours to the usual stack', ['ours'], ['usual'], 4.5],
  ['ours with no cache to the jose guard', ['ours-uncached'], ['jose'], 0.95],
  ['ours to the usual stack with a KeyObject, both on Redis', ['ours-redis'], ['usual-redis'], 1.5],
  [
    '1,000 keys and routes to one of each, less the router’s cost',
    ['ours-large', 'bare'],
    ['ours', 'bare-large'],
    0.95,
  ],
  ['1,000 keys to one, with no cache', ['ours-uncached-keys'], ['ours-uncached'], 0.95],
];
const ELSEWHERE: Target[] = [['ours to the fast-jwt guard', ['ours'], ['fast-jwt'], 1]];

function report(title: string, samples: Samples, isHeadline: boolean, claims: Claims): void {
  const medians = [...samples].map(([name, { perSecond, p99Ms }]) => ({
    name,
    label: STACKS[name].label,
    value: median(perSecond),
    p99Ms: median(p99Ms),
    isOurs: name.startsWith('ours'),
  }));
  printTable(
    [title, 'Requests/s', 'p99 (ms)', 'To bare Nest'],
    medians.map(({ name, label, value, p99Ms }) => [
      label,
      whole(value),
      p99Ms.toFixed(1),
      samples.has('bare') ? median(ratios(samples, [name], ['bare'])).toFixed(2) : '',
    ]),
  );
  for (const [claim, over, under, least] of isHeadline ? HEADLINE : ELSEWHERE) {
    const rounds = ratios(samples, over, under);
    if (rounds.length === 0) continue;
    const [low, middle, high] = [0.25, 0.5, 0.75].map((share) =>
      quantile(rounds, share).toFixed(2),
    );
    const measured = `${middle} (half of the rounds: ${low} to ${high})`;
    claims.check(`${title}: ${claim}, at least ${least}`, measured, median(rounds) >= least);
  }
  if (!isHeadline) return;
  const bars = medians.filter(({ name }) => !STACKS[name].isAside);
  writeFileSync(options.chart, chart(`Requests per second: ${title}`, bars));
}

if (!findProgram('wrk') || !REDIS.path) {
  throw new Error('The benchmark needs wrk and Redis. On Debian: apt-get install wrk redis-server');
}
console.log(
  `${machine()}. Starts: ${options.starts}, and ${options.starts * HEADLINE_FACTOR} for Fastify with RS256. Each has ${ROUNDS_PER_START} rounds of ${TURNS} turns of ${TURN_MS} ms, over ${CONNECTIONS} connections.\n`,
);
const folder = mkdtempSync(join(tmpdir(), 'jwt-keys-bench-'));
const redis = await startRedis(['--appendonly', 'no']);
const claims = new Claims();
try {
  pin(Number(/process_id:(\d+)/.exec(await redis.command('info', 'server'))![1]), 1);
  pin(process.pid, 1);
  for (const platform of options.platform ?? PLATFORMS) {
    for (const alg of options.alg ?? ALGS) {
      const isHeadline = platform === 'fastify' && alg === 'RS256';
      const names = (Object.keys(STACKS) as StackName[]).filter(
        (name) => options.stack?.includes(name) ?? (isHeadline || !STACKS[name].isAside),
      );
      const samples = await measure(
        { platform, alg },
        {
          names,
          starts: options.starts * (isHeadline ? HEADLINE_FACTOR : 1),
          redisPort: redis.port,
          folder,
        },
      );
      report(`${platform}, ${alg}`, samples, isHeadline, claims);
    }
  }
  claims.print();
} finally {
  await redis.stop();
  rmSync(folder, { recursive: true });
}
