import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build, type Plugin } from 'esbuild';
import ts from 'typescript';
import { type Call, send } from '../support/http.js';
import { endProcess, untilPrinted } from '../support/redis.js';
import type { ReplicaSettings } from './replica.js';

const root = fileURLToPath(new URL('../..', import.meta.url));
const ENTRY = join(root, 'test/replicas/replica.ts');

// Nest's injector needs decorator metadata, which esbuild does not write.
const typescript: Plugin = {
  name: 'typescript',
  setup(builder) {
    const compilerOptions = {
      module: ts.ModuleKind.ESNext,
      target: ts.ScriptTarget.ES2023,
      experimentalDecorators: true,
      emitDecoratorMetadata: true,
    };
    builder.onLoad({ filter: /\.ts$/ }, ({ path }) => {
      const source = readFileSync(path, 'utf8');
      if (!/^\s*@[A-Z]/m.test(source)) return undefined;
      return { contents: ts.transpileModule(source, { compilerOptions }).outputText };
    });
  },
};

/**
 * Nest and the library load their optional packages with `import()`. A replica needs none of them,
 * so it runs as if they were not installed.
 */
const withoutOptionalPackages: Plugin = {
  name: 'without-optional-packages',
  setup(builder) {
    builder.onResolve({ filter: /^[@a-z]/ }, ({ path, kind, importer }) =>
      kind === 'dynamic-import' && importer !== ENTRY && !isBuiltin(path)
        ? { path: `not-installed/${path}`, external: true }
        : undefined,
    );
  },
};

/**
 * Bundles replica.ts, the library's source and their packages into a folder of their own. The tests
 * start twelve replicas, and a bundle starts much sooner than thousands of files.
 */
export async function buildReplica() {
  const folder = mkdtempSync(join(tmpdir(), 'jwt-keys-replica-'));
  const program = join(folder, 'replica.mjs');
  symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'), 'junction');
  await build({
    entryPoints: [ENTRY],
    outfile: program,
    bundle: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    banner: {
      js: `import { createRequire as requireFrom } from 'node:module'; const require = requireFrom(import.meta.url);`,
    },
    keepNames: true,
    plugins: [typescript, withoutOptionalPackages],
  });
  return { program, remove: () => rmSync(folder, { recursive: true, force: true }) };
}

export async function startReplica(program: string, settings: ReplicaSettings) {
  const env = { ...process.env, REPLICA: JSON.stringify(settings) };
  const child = fork(program, { env, execArgv: [], silent: true });
  const [, printed] = await untilPrinted(child, /ready (\{.*\})/);
  const urls: Record<'local' | 'allow' | 'deny' | 'singleUse', string> = JSON.parse(printed!);
  return {
    urls,
    send: (method: string, path: string, call?: Call) => send(urls.local, method, path, call),
    async advance(seconds: number) {
      child.send(seconds);
      await once(child, 'message');
    },
    kill: () => endProcess(child, 'SIGKILL'),
  };
}

export type Replica = Awaited<ReturnType<typeof startReplica>>;
