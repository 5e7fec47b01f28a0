// npm run bench:profile -- --help
import { mkdtempSync, rmSync } from 'node:fs';
import type { Profiler } from 'node:inspector';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Argument, Option, program } from 'commander';
import { ALGS, type Group, measure, PLATFORMS, type Result } from './measure.js';
import { machine, pin } from './process.js';
import { median, printTable } from './report.js';
import { type StackName, STACKS } from './stacks.js';

const STARTS = 4;

/** Whose time a function's is, by its own file. `undefined` leaves it with its caller. */
function ownerOf({ url, functionName }: Profiler.ProfileNode['callFrame']): string | undefined {
  const folder = url.includes('/node_modules/')
    ? undefined
    : /\/dist\/esm\/([\w-]+)\//.exec(url)?.[1];
  if (folder !== undefined) return folder === 'core' ? undefined : `Guard: ${folder}`;
  if (url.includes('/jose/')) return 'Guard: jose and WebCrypto';
  if (url.endsWith('/bench/rivals.js')) return 'Guard: hand-written';
  if (functionName === '(garbage collector)') return 'Garbage collection';
  if (functionName === '(idle)') return 'Waiting';
  return functionName === 'writev' ? 'Sending the answer' : undefined;
}

/** The microseconds of a request, divided among the owners by their samples. */
function timesOf({ profiles, perSecond }: Result): Map<string, number> {
  const samples = new Map<string, number>();
  for (const { nodes } of profiles) {
    const byId = new Map(nodes.map((node) => [node.id, node]));
    const visit = (node: Profiler.ProfileNode, caller: string) => {
      const owner = ownerOf(node.callFrame) ?? caller;
      samples.set(owner, (samples.get(owner) ?? 0) + (node.hitCount ?? 0));
      for (const id of node.children ?? []) visit(byId.get(id)!, owner);
    };
    visit(nodes[0]!, 'Node, Nest and the platform');
  }
  const total = [...samples.values()].reduce((sum, count) => sum + count);
  const whole = 1e6 / median(perSecond);
  const times = [...samples].map(([owner, count]) => [owner, (whole * count) / total] as const);
  return new Map([...times, ['Whole request', whole]]);
}

// No Redis is started here.
const choices = Object.keys(STACKS).filter((name) => !name.endsWith('redis'));
const [names] = program
  .name('npm run bench:profile --')
  .addOption(new Option('--platform <name>').choices(PLATFORMS).default('fastify'))
  .addOption(new Option('--alg <name>').choices(ALGS).default('RS256'))
  .addArgument(
    new Argument('[stacks...]')
      .choices(choices)
      .default(['bare', 'minimal-dutiful', 'ours', 'fast-jwt', 'ours-uncached', 'jose']),
  )
  .parse().processedArgs as [StackName[]];
const group = program.opts<Group>();
const folder = mkdtempSync(join(tmpdir(), 'jwt-keys-bench-'));
pin(process.pid, 1);
const results = await measure(group, {
  names,
  starts: STARTS,
  redisPort: 0,
  folder,
  isProfiled: true,
}).finally(() => rmSync(folder, { recursive: true }));
const columns = [...results.values()].map(timesOf);

console.log(`${machine()}. ${group.platform}, ${group.alg}: microseconds for each request.\n`);
printTable(
  ['Spent in', ...[...results.keys()].map((name) => STACKS[name].label)],
  [...new Set(columns.flatMap((times) => [...times.keys()]))]
    .sort()
    .map((owner) => [owner, ...columns.map((times) => times.get(owner)?.toFixed(1) ?? '')]),
);
