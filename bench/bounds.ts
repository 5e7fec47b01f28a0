// npm run bench:bounds -- [NAME...]
import 'reflect-metadata';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Argument, program } from 'commander';
import { JwtKeysModule } from 'nestjs-jwt-keys';
import { newKeyPair } from '../test/support/fixtures.js';
import {
  addressOf,
  addressRequest,
  bearer,
  options,
  sign,
  signWithOtherKey,
  tokenRequest,
} from './bound-requests.js';
import { withCappedServer } from './capped-process.js';
import { expecting, requestText } from './flood.js';
import {
  madeUpTenants,
  manyAddresses,
  manyTenants,
  manyTokens,
  manyUsers,
} from './memory-bounds.js';
import { machine, pin, type Server } from './process.js';
import { Claims, median, quantile, whole } from './report.js';

const claims = new Claims();

/** The clock keeps the client's window full, and every request is still admitted. */
async function largeLimit() {
  const request = addressRequest(1);
  const under = (limit: number) => ({
    options: { ...options, rates: { anon: `${limit}/day` } },
    msPerRequest: (86_400_000 / limit) * 1.02,
  });
  const ratios = await withCappedServer({ ...under(100), twin: under(100_000) }, async (server) => {
    const [small, large] = [server.port, (await server.ask('twin')).port];
    const speed = async (port: number, count: number) =>
      (await expecting(200, port, count, () => request)).perSecond;
    await speed(large, 110_000);
    await speed(small, 20_000);
    const rounds = [];
    for (let round = 0; round < 101; round++) {
      rounds.push((await speed(small, 1000)) / (await speed(large, 1000)));
    }
    return rounds;
  });
  claims.check(
    'time per request under 100000/day to that under 100/day, at most 1.05',
    median(ratios).toFixed(2),
    median(ratios) <= 1.05,
  );
}

function invalidTokens() {
  return withCappedServer({ options }, async ({ port, ask }) => {
    const valid = Array.from({ length: 10_000 }, (_, index) => tokenRequest(index));
    const checksFor = async (
      status: number,
      count: number,
      requestOf: (index: number) => string,
    ) => {
      const before = (await ask('stats')).signatureChecks;
      await expecting(status, port, count, requestOf);
      return (await ask('stats')).signatureChecks - before;
    };
    const first = await checksFor(200, valid.length, (index) => valid[index]!);
    await checksFor(401, 50_000, (index) => tokenRequest(index, signWithOtherKey));
    const again = await checksFor(200, valid.length, (index) => valid[index]!);
    const measured = `${again} checked again (${whole(first)} at first)`;
    claims.check(
      'a full cache of 10,000 valid tokens outlasts 50,000 invalid ones',
      measured,
      again === 0 && first === valid.length,
    );
  });
}

/** Not pinned: hashing has threads of its own, and a real server has cores for them. */
function loginFlood() {
  const work = async ({ port }: Server) => {
    const login = (index: number) =>
      requestText(
        '/auth/token',
        { 'x-forwarded-for': addressOf(index) },
        { username: `hashed-${index}`, password: 'password' },
      );
    const known = tokenRequest(0);
    const p99s = async () => ({
      'requests with a known token': quantile(
        (await expecting(200, port, 3000, () => known, 4)).latenciesMs,
        0.99,
      ),
      'requests with a new token': quantile(
        (await expecting(200, port, 1500, (index) => tokenRequest(index), 4)).latenciesMs,
        0.99,
      ),
    });
    await p99s();
    const quiet = await p99s();
    const hashMs = median((await expecting(200, port, 5, login, 1)).latenciesMs);
    let isFlooding = true;
    const logins = expecting(
      200,
      port,
      2000,
      (index) => (isFlooding ? login(index) : undefined),
      64,
    );
    const during = await p99s();
    isFlooding = false;
    await logins;
    for (const [what, ms] of Object.entries(during)) {
      const measured = `${ms.toFixed(1)} ms (${quiet[what as keyof typeof quiet].toFixed(1)} ms when quiet; one login ${whole(hashMs)} ms)`;
      claims.check(
        `p99 of ${what} beside 64 logins at a time, under a quarter of one login`,
        measured,
        ms < hashMs / 4,
      );
    }
  };
  return withCappedServer({ options }, work, '0,1');
}

async function limits() {
  // It holds a usable key, so a set that was read would give the token a 401, and not a 503.
  const key = { ...newKeyPair('ed25519').publicKey.export({ format: 'jwk' }), kid: 'b' };
  const hugeSet = JSON.stringify({ keys: [key], padding: 'x'.repeat(6 * 2 ** 20) });
  const keySet = createServer(({ url }, response) =>
    response.end(url!.startsWith('/huge') ? hugeSet : JSON.stringify({ keys: [key] })),
  ).listen(0, '127.0.0.1');
  await once(keySet, 'listening');
  const issuer = `http://127.0.0.1:${(keySet.address() as AddressInfo).port}`;
  // Several, since a provider whose set was refused is not asked again at once.
  const huge = [1, 2, 3, 4, 5].map((number) => `huge-${number}`);
  const issuers = ['small', ...huge].map((name) => ({
    issuer: `${issuer}/${name}`,
    audience: 'api',
    jwksUri: `${issuer}/${name}`,
  }));
  await withCappedServer(
    { options: { ...options, issuers, failedAttempts: false } },
    async ({ port }) => {
      const msFor = async (status: number, request: string, count = 200) =>
        median((await expecting(status, port, count, () => request, 1)).latenciesMs);
      const login = (password: string) =>
        requestText('/auth/token', {}, { username: 'hashed', password });
      const loginMs = await msFor(400, login('wrong'), 5);
      const encode = (part: object) => Buffer.from(JSON.stringify(part)).toString('base64url');
      const foreign = (name: string) =>
        bearer(`${encode({ alg: 'RS256', kid: 'a' })}.${encode({ iss: `${issuer}/${name}` })}.AA`);
      const token = (length: number) => bearer(sign({ sub: '1', padding: 'x'.repeat(length) }));
      // The user table overlooks the padding, so only the limit refuses these.
      const password = (length: number) =>
        requestText('/auth/token', {}, { username: 'anyone', password: 'password'.padEnd(length) });
      // Each passes just under its limit. The first fetch also loads Node's HTTP client.
      await msFor(401, foreign('small'), 1);
      await msFor(200, token(9000), 1);
      await msFor(200, password(4096), 1);
      const hugeSets = await expecting(503, port, huge.length, (index) => foreign(huge[index]!), 1);
      const refusals = {
        'a token of 17 KiB': await msFor(401, token(13_000)),
        'a token of 500 KiB': await msFor(401, token(384_000)),
        'a password of 5 KiB': await msFor(400, password(5120)),
        'a password of 900 KiB': await msFor(400, password(900 * 1024), 50),
        'a key set of 6 MiB': median(hugeSets.latenciesMs),
        'a ring of 11 unnamed keys, at start-up': await crowdedRingMs(),
      };
      for (const [what, ms] of Object.entries(refusals)) {
        const measured = `${ms.toFixed(1)} ms to ${whole(loginMs)} ms`;
        claims.check(
          `${what} is refused in under half the time of one login`,
          measured,
          ms < loginMs / 2,
        );
      }
    },
  );
  keySet.closeAllConnections();
  keySet.close();
}

async function crowdedRingMs(): Promise<number> {
  const keys = Array.from({ length: 11 }, () => ({ secret: randomBytes(32) }));
  @Module({ imports: [JwtKeysModule.forRoot({ keys })] })
  class CrowdedModule {}
  const started = performance.now();
  const outcome = await NestFactory.createApplicationContext(CrowdedModule, {
    logger: false,
    abortOnError: false,
  }).catch(String);
  if (typeof outcome === 'string' && outcome.includes('more than 10 HS256 keys')) {
    return performance.now() - started;
  }
  throw new Error('A ring of 11 unnamed keys was not refused for its size.');
}

const MEASURES: Record<string, (claims: Claims) => Promise<unknown>> = {
  addresses: manyAddresses,
  tokens: manyTokens,
  users: manyUsers,
  'made-up-tenants': madeUpTenants,
  tenants: manyTenants,
  limit: largeLimit,
  invalid: invalidTokens,
  logins: loginFlood,
  limits,
};

const all = Object.keys(MEASURES);
const [names] = program
  .name('npm run bench:bounds --')
  .addArgument(new Argument('[measures...]').choices(all).default(all, 'all'))
  .parse().processedArgs as [string[]];
console.log(`${machine()}. Fastify with userCache and tenants, heap capped at 256 MB.\n`);
// The flood of logins runs before this process is pinned, because it uses both cores.
if (names.includes('logins')) await loginFlood();
pin(process.pid, 1);
for (const name of names.filter((one) => one !== 'logins')) await MEASURES[name]!(claims);
claims.print();
