// npm run bench:profile -- [STACK...]
import { mkdtempSync, rmSync } from 'node:fs';
import type { Profiler } from 'node:inspector';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Argument, program } from 'commander';
import { newKey, scriptFor } from './measure.js';
import { machine, startServer } from './process.js';
import { printTable } from './report.js';
import { type StackName, STACKS } from './stacks.js';
import { load } from './wrk.js';

/** Whose time a function's is, by its own file. `undefined` leaves it with its caller. */
function ownerOf({ url, functionName }: Profiler.ProfileNode['callFrame']): string | undefined {
  const folder = url.includes('/node_modules/')
    ? undefined
    : /\/dist\/esm\/([\w-]+)\//.exec(url)?.[1];
  if (folder !== undefined) return folder === 'core' ? undefined : `Guard: ${folder}`;
  if (url.includes('/jose/')) return 'Guard: jose and WebCrypto';
  if (url.endsWith('/bench/stacks.js')) return 'Guard: hand-written';
  if (functionName === '(garbage collector)') return 'Garbage collection';
  return functionName === 'writev' ? 'Writing the answer' : undefined;
}

function sharesOf({ nodes }: Profiler.Profile): Map<string, number> {
  const byId = new Map(nodes.map((node) => [node.id, node]));
  const samples = new Map<string, number>();
  const visit = (node: Profiler.ProfileNode, caller: string) => {
    if (node.callFrame.functionName === '(idle)') return;
    const owner = ownerOf(node.callFrame) ?? caller;
    samples.set(owner, (samples.get(owner) ?? 0) + (node.hitCount ?? 0));
    for (const id of node.children ?? []) visit(byId.get(id)!, owner);
  };
  visit(nodes[0]!, 'Node, Fastify and Nest');
  const total = [...samples.values()].reduce((sum, count) => sum + count);
  return new Map([...samples].map(([owner, count]) => [owner, count / total]));
}

// No Redis is started here.
const choices = Object.keys(STACKS).filter((name) => !name.endsWith('redis'));
const [names] = program
  .name('npm run bench:profile --')
  .addArgument(
    new Argument('[stacks...]')
      .choices(choices)
      .default(['minimal-dutiful', 'ours', 'jose', 'ours-uncached']),
  )
  .parse().processedArgs as [StackName[]];
const group = { platform: 'fastify', alg: 'RS256' } as const;
const { key, sign } = newKey(group.alg);
const folder = mkdtempSync(join(tmpdir(), 'jwt-keys-bench-'));
const profiles: Map<string, number>[] = [];
try {
  for (const stack of names) {
    const script = await scriptFor(stack, group, sign, folder);
    const server = await startServer('stack-server.js', { ...group, stack, key });
    await load(server.port, script, 12);
    await server.ask('startProfile');
    await load(server.port, script, 20);
    profiles.push(sharesOf((await server.ask('stopProfile')).profile));
    await server.stop();
  }
} finally {
  rmSync(folder, { recursive: true });
}

console.log(`${machine()}. Fastify, RS256: shares of the main thread's busy time.\n`);
const percent = (share?: number) => (share === undefined ? '' : `${(share * 100).toFixed(1)}%`);
printTable(
  ['Spent in', ...names.map((name) => STACKS[name].label)],
  [...new Set(profiles.flatMap((shares) => [...shares.keys()]))]
    .sort()
    .map((owner) => [owner, ...profiles.map((shares) => percent(shares.get(owner)))]),
);
