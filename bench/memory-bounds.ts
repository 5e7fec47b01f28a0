// These bounds send far more clients, tokens or tenants than the library keeps.
import { addressRequest, bearer, options, tokenRequest } from './bound-requests.js';
import { type CappedServer, withCappedServer } from './capped-process.js';
import { expecting } from './flood.js';
import { type Claims, megabytes, printTable, whole } from './report.js';

// Concurrent requests finish out of order, so a cap is checked to within this many entries.
const SLACK = 100;

interface Crowd {
  what: string;
  total: number;
  /** How many of them the library should keep. */
  kept: number;
  /** How many others warm the server up. */
  warming: number;
  /** The growth of the heap is divided among this many. The default is `kept`. */
  sharedBy?: number;
  status?: number;
  requestOf: (index: number) => string;
}

/** Sends the crowd in ten parts, and returns its last requests. */
async function inTenths(
  { port, ask }: CappedServer,
  claims: Claims,
  crowd: Crowd,
): Promise<string[]> {
  const { what, total, kept, sharedBy = kept, warming, status = 200, requestOf } = crowd;
  // Other clients come first, so that the first tenth does not pay for compiling.
  const few = Array.from({ length: warming }, (_, index) => requestOf(total + index));
  await expecting(status, port, 30_000, (index) => few[index % few.length]);
  const before: number = (await ask('stats')).bytes;
  const tenths = [];
  let latest: string[] = [];
  for (let tenth = 0; tenth < 10; tenth++) {
    const requests = Array.from({ length: total / 10 }, (_, index) =>
      requestOf((tenth * total) / 10 + index),
    );
    const { perSecond } = await expecting(
      status,
      port,
      requests.length,
      (index) => requests[index],
    );
    tenths.push({ perSecond, bytes: (await ask('stats')).bytes as number });
    latest = latest.concat(requests).slice(-kept - 2 * SLACK);
  }
  printTable(
    [`Tenth of ${whole(total)} ${what}`, 'Requests/s', 'Heap'],
    tenths.map(({ perSecond, bytes }, index) => [
      String(index + 1),
      whole(perSecond),
      megabytes(bytes),
    ]),
  );
  const [first, middle, last] = [tenths[0]!, tenths[4]!, tenths[9]!];
  // If nothing should be kept, the heap must be level from the start.
  const growth = last.bytes / (kept === 0 ? before : middle.bytes);
  const each =
    kept === 0
      ? ''
      : `, ${whole((last.bytes - before) / (sharedBy - warming))} bytes for each of the ${whole(sharedBy)} kept`;
  claims.check(
    `${what}: heap at the end to heap at ${kept === 0 ? 'the start' : 'half way'}, at most 1.05`,
    `${growth.toFixed(2)} (${megabytes(last.bytes)}${each})`,
    growth <= 1.05,
  );
  const speed = last.perSecond / first.perSecond;
  claims.check(
    `${what}: speed of the last tenth to the first, at least 0.9`,
    speed.toFixed(2),
    speed >= 0.9,
  );
  return latest;
}

/** Shows that a cache holds the latest `kept` of the crowd and no more, by what it loads again. */
async function overCap(
  server: CappedServer,
  claims: Claims,
  crowd: Crowd,
  loads: () => number | Promise<number>,
) {
  const latest = await inTenths(server, claims, crowd);
  const loadsFor = async (requests: string[]) => {
    const before = await loads();
    await expecting(200, server.port, requests.length, (index) => requests[index]);
    return (await loads()) - before;
  };
  const inside = await loadsFor(latest.slice(SLACK - crowd.kept));
  const outside = await loadsFor(latest.slice(0, SLACK));
  claims.check(
    `${crowd.what}: the latest ${whole(crowd.kept)} are cached, and no others`,
    `loaded again: ${inside} of the latest ${whole(crowd.kept - SLACK)}, and ${outside} of ${SLACK} older ones`,
    inside === 0 && outside === SLACK,
  );
}

export function manyAddresses(claims: Claims) {
  const crowd = { what: 'client addresses', total: 1_000_000, kept: 100_000, warming: 400 };
  return withCappedServer({ options }, (server) =>
    inTenths(server, claims, { ...crowd, requestOf: addressRequest }),
  );
}

export function manyTokens(claims: Claims) {
  // Only a new token runs the code that verifies, so it takes many to warm that.
  const crowd = { what: 'valid tokens', total: 200_000, kept: 10_000, warming: 5000 };
  return withCappedServer({ options }, (server) =>
    inTenths(server, claims, { ...crowd, requestOf: tokenRequest }),
  );
}

/** The token cache is off, so that the heap shows the user cache alone. */
export function manyUsers(claims: Claims) {
  const crowd = {
    what: 'users',
    total: 100_000,
    kept: 10_000,
    warming: 5000,
    requestOf: tokenRequest,
  };
  return withCappedServer({ options: { ...options, jwt: { cacheSize: 0 } } }, (server) =>
    overCap(server, claims, crowd, async () => (await server.ask('stats')).userLookups),
  );
}

export function madeUpTenants(claims: Claims) {
  return withCappedServer({ options }, async (server) => {
    const { provider, port } = server;
    const requestOf = (index: number) => bearer(provider.tokenOf(`made-up-${index}`));
    const crowd = { what: 'made-up tenants', total: 100_000, kept: 0, warming: 400, status: 401 };
    await inTenths(server, claims, { ...crowd, requestOf });
    const fetches = provider.fetches();
    // An accepted tenant shows that the tokens are otherwise valid, and that a fetch is counted.
    await expecting(200, port, 1, () => bearer(provider.tokenOf('customer-1')));
    claims.check(
      'made-up tenants: nothing is fetched',
      `${fetches} fetches, and then ${provider.fetches() - fetches} for an accepted tenant`,
      fetches === 0 && provider.fetches() === 1,
    );
  });
}

/** A cached token refers to its tenant's keys, so the token cache too must be full at half way. */
export function manyTenants(claims: Claims) {
  return withCappedServer({ options }, (server) => {
    const { provider } = server;
    const requestOf = (index: number) => bearer(provider.tokenOf(`customer-${index}`));
    const crowd = {
      what: 'accepted tenants',
      total: 30_000,
      kept: 1000,
      sharedBy: 10_000,
      warming: 400,
      requestOf,
    };
    return overCap(server, claims, crowd, () => provider.fetches());
  });
}
