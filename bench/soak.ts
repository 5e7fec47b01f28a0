// npm run bench:soak -- [MINUTES]
import { setTimeout as sleep } from 'node:timers/promises';
import { program } from 'commander';
import { type Call, send } from '../test/support/http.js';
import { positive } from './arguments.js';
import { machine, type Server } from './process.js';
import { type CappedServer, withCappedServer } from './capped-process.js';
import { Claims, median, megabytes, printTable, whole } from './report.js';

const [minutes] = program
  .name('npm run bench:soak --')
  .argument('[minutes]', 'how long it runs', positive, 10)
  .parse().processedArgs as [number];
const [CLIENTS, USERS_EACH, SAMPLES] = [16, 100, 30];
// A minute is ten hours, so that even a device that was never used again is gone by the fourth.
const SPEED = 600;
// This is twice as many tenants as the library keeps keys for.
const TENANTS = 2000;

const setup = {
  speed: SPEED,
  rotateEvery: '2h',
  options: {
    jwt: { expiresIn: '1h', refreshWindow: '4h' },
    devices: { rotate: true, idle: '4h', maxPerUser: 5 },
    throttles: ['1000/hour'],
  },
};

const tally = new Map<string, number>();
const changes = { made: 0, missed: 0 };
const deadline = Date.now() + minutes * 60_000;

/**
 * Logs its users in, changes them, uses and refreshes their tokens, and logs them out or walks
 * away. In between, it sends tenants' tokens and gets itself blocked.
 */
async function client({ port, provider }: CappedServer, number: number): Promise<void> {
  const call = async (method: string, path: string, expected: number, parts: Call) => {
    const headers = { 'x-forwarded-for': `192.0.2.${number}`, ...parts.headers };
    const { status, body } = await send(`http://127.0.0.1:${port}`, method, path, {
      ...parts,
      headers,
    });
    const key = `${method} ${path.split('?')[0]}\t${status}\t${status === expected ? 'yes' : 'NO'}`;
    tally.set(key, (tally.get(key) ?? 0) + 1);
    return body;
  };
  for (let turn = 0; Date.now() < deadline; turn++) {
    const username = `${turn % 200 === 199 ? 'hashed' : 'user'}-${number}-${turn % USERS_EACH}`;
    if (turn % 50 === 0) {
      await call('POST', '/auth/token', 400, {
        json: { username: 'nobody' + turn, password: 'wrong' },
      });
    }
    const login = await call('POST', '/auth/token', 200, {
      json: { username, password: 'password' },
    });
    let { token, permanent_token: permanent } = login;
    await call('GET', '/me', 200, { token });
    const { revision } = await call('POST', '/me', 201, { token });
    changes.made++;
    if ((await call('GET', '/me', 200, { token })).revision !== revision) changes.missed++;

    const serial = turn * CLIENTS + number;
    await call('GET', '/private', 200, { token: provider.tokenOf(`customer-${serial % TENANTS}`) });
    await call('GET', '/private', 401, { token: provider.tokenOf(`made-up-${serial}`) });

    // The limit is 10. The last request would fit, so only the block rejects it.
    for (const [cost, status] of [
      [8, 200],
      [3, 429],
      [1, 429],
    ] as const) {
      await call('GET', `/costly?job=${serial}&cost=${cost}`, status, { token });
    }

    for (let use = 0; use < 3; use++) {
      for (let read = 0; read < 4; read++) await call('GET', '/private', 200, { token });
      ({ token } = await call('POST', '/auth/refresh', 200, { json: { token } }));
      await call('GET', '/private', 200, { token });
      const headers = { 'permanent-token': permanent ?? 'none' };
      ({ token, permanent_token: permanent } = await call(
        'POST',
        '/auth/device-refresh-token',
        200,
        { headers },
      ));
    }
    await call('GET', '/auth/devices', 200, { token });
    if (turn % 3 === 0) continue;
    await call('POST', turn % 31 === 1 ? '/auth/logout-all' : '/auth/logout', 204, { token });
    await call('GET', '/private', 401, { token });
  }
}

type Stats = Record<'bytes' | 'rotations' | 'requests' | 'userLookups', number>;

async function sample({ ask }: Server): Promise<Stats[]> {
  const samples = [];
  for (let left = SAMPLES; left > 0; left--) {
    await sleep((deadline - Date.now()) / left);
    samples.push(await ask('stats'));
  }
  return samples;
}

console.log(`${machine()}. ${minutes} minutes on Fastify, heap capped at 256 MB.\n`);
const samples = await withCappedServer(setup, async (server) => {
  const clients = Array.from({ length: CLIENTS }, (_, number) => client(server, number));
  return (await Promise.all([sample(server), ...clients]))[0];
});

const rows = [...tally]
  .map(([key, count]) => [...key.split('\t'), whole(count)])
  .sort((a, b) => a.join().localeCompare(b.join()));
printTable(['Request', 'Status', 'Expected', 'Count'], rows);
console.log(`Heap: ${samples.map(({ bytes }) => megabytes(bytes)).join(', ')}\n`);

const heapOf = (from: number, to: number) =>
  median(samples.slice(from, to).map(({ bytes }) => bytes));
const [middle, end] = [heapOf(SAMPLES * 0.4, SAMPLES * 0.6), heapOf(SAMPLES * 0.8, SAMPLES)];
const { rotations, requests, userLookups } = samples.at(-1)!;
const count = (test: (row: string[]) => boolean) =>
  rows.filter(test).reduce((sum, row) => sum + Number(row[3]!.replaceAll(',', '')), 0);
const [errors, surprises] = [
  count((row) => Number(row[1]) >= 500),
  count((row) => row[2] === 'NO'),
];

const claims = new Claims();
claims.check(
  'heap in the last fifth to the middle fifth, at most 1.05',
  `${(end / middle).toFixed(2)} (${megabytes(end)})`,
  end / middle <= 1.05,
);
claims.check('no 5xx', `${errors} of ${whole(requests)} requests`, errors === 0);
claims.check('every response is the expected one', `${surprises} others`, surprises === 0);
claims.check(
  'every invalidation holds on the next request',
  `${changes.missed} of ${whole(changes.made)} missed, with ${whole(userLookups)} user lookups in all`,
  changes.made > 0 && changes.missed === 0,
);
claims.check('keys rotated meanwhile', `${rotations} times`, rotations > 1);
claims.print();
