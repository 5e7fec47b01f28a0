// npm run bench:profile -- --help
import type { Profiler } from 'node:inspector';
import { Argument, Option, program } from 'commander';
import { positive } from './arguments.js';
import { measure, type Result } from './measure.js';
import { type Flags, runsOf, timingOf, titleOf, withSharedFlags } from './plan.js';
import { machine } from './process.js';
import { median, printTable } from './report.js';
import { withServices } from './services.js';
import { type Alg, ALGS, type Platform, PLATFORMS } from './setup.js';
import { type StackName, STACKS } from './stacks.js';

type Frame = Profiler.ProfileNode['callFrame'];

const OWNERS: [url: RegExp, owner: string][] = [
  [/\/jose\/|^node:(internal\/)?crypto/, 'Guard: node:crypto and jose'],
  [/\/bench\/rivals\.js$/, 'Guard: hand-written'],
  [/\/(fast-jwt|jsonwebtoken)\//, 'Guard: the JWT package'],
  [/\/rate-limiter-flexible\//, 'Guard: rate-limiter-flexible'],
  [/\/node_modules\/(ioredis|@ioredis|redis-parser)\//, 'Redis client'],
  [/\/node_modules\/(pg|pg-[\w-]+|dataloader)\/|\/bench\/users-table\.js$/, 'Postgres client'],
  [/\/@nestjs\/(common|core)\/exceptions\//, 'Nest’s exceptions and filters'],
];

/** Says whose time a function's is, by its own file. `undefined` leaves it with its caller. */
function ownerOf({ url, functionName }: Frame): string | undefined {
  const folder = url.includes('/node_modules/')
    ? undefined
    : /\/dist\/esm\/([\w-]+)\//.exec(url)?.[1];
  if (folder !== undefined) return `Guard: ${folder}`;
  if (functionName === '(garbage collector)') return 'Garbage collection';
  if (functionName === '(idle)') return 'Waiting';
  if (functionName === 'writev') return 'Writing to sockets';
  return OWNERS.find(([pattern]) => pattern.test(url))?.[1];
}

function functionOf({ url, functionName, lineNumber }: Frame): string {
  const file = url.replace(/^.*\/(node_modules|dist\/esm|dist\/bench)\//, '');
  return `${functionName || '(anonymous)'}${file && ` ${file}:${lineNumber + 1}`}`;
}

/** Divides the microseconds of a request among the names, by their samples. */
function timesOf(
  result: Result,
  nameOf: (frame: Frame) => string | undefined,
): Map<string, number> {
  const samples = new Map<string, number>();
  for (const { nodes } of result.profiles) {
    const byId = new Map(nodes.map((node) => [node.id, node]));
    const visit = (node: Profiler.ProfileNode, caller: string) => {
      const name = nameOf(node.callFrame) ?? caller;
      samples.set(name, (samples.get(name) ?? 0) + (node.hitCount ?? 0));
      for (const id of node.children ?? []) visit(byId.get(id)!, name);
    };
    visit(nodes[0]!, 'Node, Nest and the platform');
  }
  const total = [...samples.values()].reduce((sum, count) => sum + count);
  const whole = 1e6 / median(result.perSecond);
  const times = [...samples].map(([name, count]) => [name, (whole * count) / total] as const);
  return new Map([['Whole request', whole], ...times]);
}

const [stacks] = withSharedFlags(program.name('npm run bench:profile --'))
  .addOption(new Option('--platform <name>', 'on this platform').choices(PLATFORMS))
  .addOption(new Option('--alg <name>', 'with this algorithm').choices(ALGS))
  .option('--functions <count>', 'also list each stack’s slowest functions', positive)
  .addArgument(new Argument('[stacks...]').choices(Object.keys(STACKS)))
  .parse().processedArgs as [StackName[]];
const { platform, alg, functions, ...shared } = program.opts<
  Omit<Flags, 'platform' | 'alg'> & { platform?: Platform; alg?: Alg; functions?: number }
>();
const flags: Flags = {
  ...shared,
  case: shared.case ?? ['known'],
  platform: platform && [platform],
  alg: alg && [alg],
  stack: stacks.length > 0 ? stacks : undefined,
};

const [runs, timing] = [await runsOf(flags), timingOf(flags)];
console.log(`${machine()}. Microseconds of the main thread for each request.\n`);
await withServices(runs, timing, async (services) => {
  for (const run of runs) {
    const results = await measure(run, timing, services, true);
    const columns = results.map((result) => timesOf(result, ownerOf));
    const owners = [...new Set(columns.flatMap((times) => [...times.keys()]))];
    printTable(
      [titleOf(run), ...results.map(({ label }) => label)],
      [...owners.slice(1).sort(), owners[0]!].map((owner) => [
        owner,
        ...columns.map((times) => times.get(owner)?.toFixed(1) ?? ''),
      ]),
    );
    for (const result of functions ? results : []) {
      const slowest = [...timesOf(result, functionOf)].sort((a, b) => b[1] - a[1]);
      printTable(
        [result.label, 'Own time'],
        slowest.slice(1, functions! + 1).map(([name, time]) => [name, time.toFixed(1)]),
      );
    }
  }
});
