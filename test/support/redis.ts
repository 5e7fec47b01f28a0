import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { findProgram, type Need } from './programs.js';

export const REDIS: Need = {
  name: 'Redis',
  path: findProgram('redis-server'),
  packages: 'redis-server',
};

/** A loopback port that was free a moment ago. */
export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/** Resolves once a server prints `ready`, and rejects with its output if it ends first. */
export function untilPrinted(child: ChildProcess, ready: RegExp): Promise<RegExpExecArray> {
  const kill = () => child.kill('SIGKILL');
  process.once('exit', kill);
  child.once('exit', () => process.off('exit', kill));
  return new Promise((resolve, reject) => {
    let output = '';
    const read = (chunk: Buffer) => {
      output = (output + chunk.toString()).slice(-20_000);
      const match = ready.exec(output);
      if (match) resolve(match);
    };
    child.stdout!.on('data', read);
    child.stderr!.on('data', read);
    child.once('error', reject);
    child.once('close', () => reject(new Error(`${child.spawnfile} ended:\n${output}`)));
  });
}

/** Signals a child and waits for its end. */
export async function endProcess(child: ChildProcess, signal: NodeJS.Signals): Promise<void> {
  if (child.exitCode !== null || child.signalCode !== null) return;
  child.kill(signal);
  await once(child, 'exit');
}

/** Tries again when another process took the port between choosing and binding it. */
export async function onFreePort<T>(start: (port: number) => Promise<T>): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await start(await freePort());
    } catch (error) {
      if (attempt === 5 || !/already in use/i.test(String(error))) throw error;
    }
  }
}

/** A throwaway redis-server that keeps its data across `halt` and `resume`. Call `stop` at the end. */
export async function startRedis(settings: string[] = [], { cluster = false } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'jwt-keys-redis-'));
  let child: ChildProcess;
  let busPort = 0;
  const launch = async (port: number) => {
    const base = `--port ${port} --bind 127.0.0.1 --appendonly yes --appendfsync no`;
    const clustered = cluster ? ` --cluster-enabled yes --cluster-port ${busPort}` : '';
    const flags = [...(base + clustered).split(' '), '--save', '', '--dir', folder, ...settings];
    child = spawn(REDIS.path!, flags);
    await untilPrinted(child, /Ready to accept connections/i);
    return port;
  };
  const port = await onFreePort(async (free) => {
    if (cluster) busPort = await freePort();
    return launch(free);
  });
  return {
    port,
    busPort,
    url: `redis://127.0.0.1:${port}`,
    /** Sends one command on a connection of its own. */
    async command(name: string, ...values: (string | number)[]): Promise<any> {
      const client = new Redis(port, '127.0.0.1', { retryStrategy: null });
      try {
        return await client.call(name, ...values);
      } finally {
        client.disconnect();
      }
    },
    freeze: () => void child.kill('SIGSTOP'),
    thaw: () => void child.kill('SIGCONT'),
    halt: () => endProcess(child, 'SIGKILL'),
    resume: () => launch(port),
    async stop() {
      await endProcess(child, 'SIGKILL');
      // A process that Redis forked to save its data can still be writing to the folder.
      await rm(folder, { recursive: true, force: true, maxRetries: 5 });
    },
  };
}

export type RedisServer = Awaited<ReturnType<typeof startRedis>>;

/** A throwaway Cluster of three masters. */
export async function startRedisCluster(settings: string[] = []) {
  const nodes: RedisServer[] = [];
  const all = (act: (node: RedisServer) => unknown) => () => Promise.all(nodes.map(act));
  const ready = async () => {
    for (const deadline = Date.now() + 60_000; Date.now() < deadline; await pause(50)) {
      const infos = await Promise.all(nodes.map((node) => node.command('CLUSTER', 'INFO')));
      if (infos.every((info) => info.includes('cluster_state:ok'))) return;
    }
    throw new Error('The Redis Cluster did not form.');
  };
  const stop = all((node) => node.stop());
  try {
    for (const [index, first] of [0, 5462, 10_924].entries()) {
      const node = await startRedis(settings, { cluster: true });
      nodes.push(node);
      await node.command('CLUSTER', 'SET-CONFIG-EPOCH', index + 1);
      await node.command('CLUSTER', 'ADDSLOTSRANGE', first, Math.min(first + 5461, 16_383));
      for (const other of nodes.slice(0, index)) {
        await node.command('CLUSTER', 'MEET', '127.0.0.1', other.port, other.busPort);
      }
    }
    await ready();
  } catch (error) {
    await stop();
    throw error;
  }
  return {
    nodes,
    /** The first master, from which a client finds the rest. */
    url: nodes[0]!.url,
    freeze: all((node) => node.freeze()),
    thaw: all((node) => node.thaw()),
    halt: all((node) => node.halt()),
    resume: () => all((node) => node.resume())().then(ready),
    stop,
  };
}

export type RedisCluster = Awaited<ReturnType<typeof startRedisCluster>>;

export const SENTINEL: Need = {
  name: 'Redis Sentinel',
  path: findProgram('redis-sentinel'),
  packages: 'redis-sentinel',
};

/** A throwaway Sentinel that watches `master` as `mymaster`. It resolves once it knows a replica. */
export async function startSentinel(master: RedisServer) {
  const folder = mkdtempSync(join(tmpdir(), 'jwt-keys-sentinel-'));
  let child: ChildProcess;
  const port = await onFreePort(async (free) => {
    const settings = [
      `port ${free}`,
      'bind 127.0.0.1',
      `sentinel monitor mymaster 127.0.0.1 ${master.port} 1`,
      'sentinel down-after-milliseconds mymaster 3000',
    ];
    writeFileSync(join(folder, 'sentinel.conf'), settings.join('\n'));
    child = spawn(SENTINEL.path!, ['sentinel.conf'], { cwd: folder });
    await untilPrinted(child, /\+slave/);
    return free;
  });
  return {
    port,
    async stop() {
      await endProcess(child, 'SIGKILL');
      rmSync(folder, { recursive: true, force: true });
    },
  };
}

export const TWEMPROXY: Need = {
  name: 'twemproxy',
  path: findProgram('nutcracker', ['/usr/sbin']),
  packages: 'nutcracker',
};

/** A throwaway twemproxy, which spreads keys over `shards` by the string in their braces. It may listen a moment late. */
export async function startTwemproxy(shards: RedisServer[]) {
  const folder = mkdtempSync(join(tmpdir(), 'jwt-keys-twemproxy-'));
  let child: ChildProcess;
  const port = await onFreePort(async (free) => {
    const settings = [
      'pool:',
      `  listen: 127.0.0.1:${free}`,
      '  redis: true',
      '  hash: murmur',
      '  hash_tag: "{}"',
      '  servers:',
      ...shards.map((shard) => `    - 127.0.0.1:${shard.port}:1`),
    ];
    writeFileSync(join(folder, 'pool.yml'), `${settings.join('\n')}\n`);
    const flags = `-c pool.yml -a 127.0.0.1 -s ${await freePort()}`.split(' ');
    // An empty log file means standard error.
    child = spawn(TWEMPROXY.path!, [...flags, '-o', ''], { cwd: folder });
    await untilPrinted(child, /started on pid/);
    return free;
  });
  return {
    url: `redis://127.0.0.1:${port}`,
    async stop() {
      await endProcess(child, 'SIGKILL');
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
