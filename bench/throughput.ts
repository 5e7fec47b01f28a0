// npm run bench -- [--platform fastify] [--alg RS256] [--stack ours] [--starts 2] [--chart FILE]
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { findProgram } from '../test/support/programs.js';
import { REDIS, startRedis } from '../test/support/redis.js';
import { chart } from './chart.js';
import { type Group, measure, type Result, ROUNDS_PER_START, TURN_MS, TURNS } from './measure.js';
import { machine, pin } from './process.js';
import { Claims, median, printTable, whole } from './report.js';
import { type StackName, STACKS } from './stacks.js';
import { CONNECTIONS } from './wrk.js';

const { values: options } = parseArgs({
  options: {
    platform: { type: 'string', multiple: true, default: ['fastify', 'express'] },
    alg: { type: 'string', multiple: true, default: ['RS256', 'HS256', 'ES256'] },
    stack: { type: 'string', multiple: true, default: Object.keys(STACKS) },
    starts: { type: 'string', default: '2' },
    chart: { type: 'string', default: 'dist/throughput.svg' },
  },
});

type Samples = Map<StackName, Result>;

/** The median of the rounds' own ratios, which a machine that drifts disturbs least. */
function ratio(samples: Samples, over: StackName[], under: StackName[]): number | undefined {
  if (![...over, ...under].every((name) => samples.has(name))) return undefined;
  const product = (names: StackName[], round: number) =>
    names.reduce((result, name) => result * samples.get(name)!.perSecond[round]!, 1);
  return median(
    samples
      .get(over[0]!)!
      .perSecond.map((_, round) => product(over, round) / product(under, round)),
  );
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
      ratio(samples, [name], ['bare'])?.toFixed(2) ?? '',
    ]),
  );
  for (const [claim, over, under, least] of isHeadline ? HEADLINE : ELSEWHERE) {
    const measured = ratio(samples, over, under);
    if (measured === undefined) continue;
    claims.check(`${title}: ${claim}, at least ${least}`, measured.toFixed(2), measured >= least);
  }
  if (!isHeadline) return;
  const bars = medians.filter(({ name }) => !STACKS[name].isAside);
  writeFileSync(options.chart, chart(`Requests per second: ${title}`, bars));
}

if (!findProgram('wrk') || !REDIS.path) {
  throw new Error('The benchmark needs wrk and Redis. On Debian: apt-get install wrk redis-server');
}
console.log(
  `${machine()}. ${options.starts} starts of ${ROUNDS_PER_START} rounds of ${TURNS} turns of ${TURN_MS} ms, ${CONNECTIONS} connections; twice the starts for Fastify with RS256.\n`,
);
const folder = mkdtempSync(join(tmpdir(), 'jwt-keys-bench-'));
const redis = await startRedis(['--appendonly', 'no']);
const claims = new Claims();
try {
  pin(Number(/process_id:(\d+)/.exec(await redis.command('info', 'server'))![1]), 1);
  pin(process.pid, 1);
  for (const platform of options.platform) {
    for (const alg of options.alg) {
      const isHeadline = platform === 'fastify' && alg === 'RS256';
      const names = (options.stack as StackName[]).filter(
        (name) => isHeadline || !STACKS[name].isAside,
      );
      const samples = await measure({ platform, alg } as Group, {
        names,
        starts: Number(options.starts) * (isHeadline ? 2 : 1),
        redisPort: redis.port,
        folder,
      });
      report(`${platform}, ${alg}`, samples, isHeadline, claims);
    }
  }
  claims.print();
} finally {
  await redis.stop();
  rmSync(folder, { recursive: true });
}
