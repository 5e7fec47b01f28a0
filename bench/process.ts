import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism, cpus, totalmem } from 'node:os';
import { fileURLToPath } from 'node:url';

const canPin = availableParallelism() > 1 && spawnSync('taskset', ['-V']).status === 0;

/** Core 0 is for servers, and core 1 is for the load and the databases. */
export type Cores = 0 | 1 | '0,1';

/** The command line that runs a program on these cores. */
export function onCores(cores: Cores, command: string[]): [string, string[]] {
  const [program, ...args] = canPin ? ['taskset', '-c', String(cores), ...command] : command;
  return [program!, args];
}

/** Moves a process to these cores. The processes that it starts afterwards inherit them. */
export function pin(pid: number, cores: Cores): void {
  if (canPin) spawnSync('taskset', ['-a', '-p', '-c', String(cores), String(pid)]);
}

export function machine(): string {
  const memory = Math.round(totalmem() / 2 ** 30);
  const pinning = canPin ? '' : ', processes not pinned';
  return `${cpus().length} cores of ${cpus()[0]?.model.trim()}, ${memory} GiB, Node ${process.versions.node}${pinning}`;
}

export interface Server {
  port: number;
  child: ChildProcess;
  /** Calls one of the functions that the server gave to `serve`. */
  ask: (name: string, argument?: unknown) => Promise<any>;
  stop(): Promise<void>;
}

/** Starts a script of this folder as a server process, and hands it `setup`. */
export async function startServer(
  script: string,
  setup: object,
  flags: string[] = [],
  cores: Cores = 0,
): Promise<Server> {
  const command = [process.execPath, ...flags, fileURLToPath(new URL(script, import.meta.url))];
  const [program, args] = onCores(cores, command);
  const child = spawn(program, args, { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
  const kill = () => child.kill('SIGKILL');
  process.once('exit', kill);
  const ended = once(child, 'exit');
  const send = async (message: object) => {
    child.send(message);
    const [answer] = await Promise.race([once(child, 'message'), ended.then(() => [undefined])]);
    if (answer === undefined) throw new Error(`${script} ended.`);
    return answer;
  };
  return {
    port: (await send(setup)).port,
    child,
    ask: (name, argument) => send({ name, argument }),
    async stop() {
      process.off('exit', kill);
      kill();
      await ended;
    },
  };
}

/** The server's side of `startServer`. It ends when the benchmark does. */
export async function serve<S>(
  start: (
    setup: S,
  ) => Promise<{ port: number; answers?: Record<string, (argument: any) => unknown> }>,
): Promise<void> {
  process.once('disconnect', () => process.exit());
  const [setup] = await once(process, 'message');
  const { port, answers = {} } = await start(setup);
  process.on('message', async ({ name, argument }: { name: string; argument: unknown }) =>
    process.send!((await answers[name]!(argument)) ?? {}),
  );
  process.send!({ port });
}

// A paused server cannot notice that its parent has gone, so an interrupt must reach `exit`.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(130));
process.setMaxListeners(50);
