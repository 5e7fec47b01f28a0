import { connect } from 'node:net';

export interface Flooded {
  /** How many answers had each status. */
  statuses: Record<number, number>;
  perSecond: number;
  latenciesMs: number[];
}

/** One HTTP request as text. */
export function requestText(path: string, headers: Record<string, string>, json?: unknown): string {
  const body = json === undefined ? '' : JSON.stringify(json);
  const all = {
    host: '127.0.0.1',
    ...headers,
    ...(body && { 'content-type': 'application/json', 'content-length': Buffer.byteLength(body) }),
  };
  const lines = Object.entries(all).map(([name, value]) => `${name}: ${value}\r\n`);
  return `${body ? 'POST' : 'GET'} ${path} HTTP/1.1\r\n${lines.join('')}\r\n${body}`;
}

/**
 * Sends exactly `count` requests to a loopback port, or until `requestOf` has no more. wrk can only
 * be given a time, and Node's own client is slower than the server under test. Each connection
 * waits for `pauseMs` after each response.
 */
export async function flood(
  port: number,
  count: number,
  requestOf: (index: number) => string | undefined,
  connections = 32,
  pauseMs = 0,
): Promise<Flooded> {
  const statuses: Record<number, number> = {};
  const latenciesMs: number[] = [];
  let next = 0;
  const client = () =>
    new Promise<void>((resolve, reject) => {
      const socket = connect({ port, host: '127.0.0.1', noDelay: true }).setEncoding('latin1');
      let [received, sentAt] = ['', 0];
      const sendNext = () => {
        const request = next < count ? requestOf(next++) : undefined;
        [received, sentAt] = ['', performance.now()];
        if (request !== undefined) return void socket.write(request);
        resolve();
        socket.destroy();
      };
      socket.setTimeout(60_000, () => socket.destroy(new Error('The server did not answer.')));
      socket.on('error', reject).on('connect', sendNext);
      socket.on('close', () => reject(new Error('The server hung up.')));
      socket.on('data', (chunk: string) => {
        received += chunk;
        const headEnd = received.indexOf('\r\n\r\n');
        const length = Number(/content-length: (\d+)/i.exec(received)?.[1] ?? 0);
        if (headEnd === -1 || received.length < headEnd + 4 + length) return;
        const status = Number(received.slice(9, 12));
        statuses[status] = (statuses[status] ?? 0) + 1;
        latenciesMs.push(performance.now() - sentAt);
        if (pauseMs > 0) setTimeout(sendNext, pauseMs);
        else sendNext();
      });
    });
  const started = performance.now();
  await Promise.all(Array.from({ length: connections }, client));
  return {
    statuses,
    latenciesMs,
    perSecond: latenciesMs.length / ((performance.now() - started) / 1000),
  };
}

/** A flood in which every response must have `status`. */
export async function expecting(
  status: number,
  ...args: Parameters<typeof flood>
): Promise<Flooded> {
  const result = await flood(...args);
  if (result.statuses[status] === result.latenciesMs.length) return result;
  throw new Error(`Expected only ${status}, got ${JSON.stringify(result.statuses)}.`);
}
