import type { JwtKeysOptions } from 'nestjs-jwt-keys';
import { importFrom, type Library } from './builds.js';
import { inProduction, onFastJwt, onJose, usual } from './rivals.js';
import { connect, GROUP, type StackSetup, type Wiring } from './setup.js';
import { findBatched, findEach, type FindUser } from './users-table.js';

const MANY = 1000;

export const kidOf = (index: number) => `key-${String(index).padStart(4, '0')}`;

async function ours(
  setup: StackSetup,
  changes: JwtKeysOptions = {},
  keyCount = 1,
): Promise<Wiring> {
  const { alg, key, rate } = setup;
  const library = await importFrom(setup.build);
  const material = alg === 'HS256' ? { secret: key } : { publicKey: key };
  const keys = Array.from({ length: keyCount }, (_, index) => ({
    kid: kidOf(index),
    alg,
    ...material,
  }));
  const options = {
    keys,
    throttles: [library.UserRateThrottle],
    rates: { user: `${rate.limit}/${rate.seconds}s` },
    ...changes,
  };
  return {
    imports: [library.JwtKeysModule.forRoot(options)],
    // Each route gets a rule of its own, as when each handler has the decorator written out.
    decorator: (...site) => library.Permissions(library.HasGroup(GROUP))(...site),
    actions: (app) => ({
      logout: (token) => app.get(library.RevocationService).logout(token),
      logoutAll: (userId) => app.get(library.RevocationService).logoutAll(userId),
      userChanged: (userId) => changes.userCache && app.get(library.UserCache).invalidate(userId),
    }),
  };
}

async function oursOnRedis(setup: StackSetup, changes: JwtKeysOptions = {}): Promise<Wiring> {
  const { redisStore } = await importFrom<typeof import('nestjs-jwt-keys/redis')>(
    setup.build,
    'stores/redis/index.js',
  );
  // A pause between turns must not pass for an outage, nor an outage for speed.
  const strict = { throttleOutage: 'deny', storeTimeout: '30s' } as const;
  return ours(setup, { store: redisStore(connect(setup)), ...strict, ...changes });
}

const oursInProduction = (setup: StackSetup, findById: FindUser, changes?: JwtKeysOptions) =>
  oursOnRedis(setup, { users: { findById }, revocation: true, ...changes });

export interface Stack {
  label: string;
  wire(setup: StackSetup): Wiring | Promise<Wiring>;
  /** It checks nothing. */
  isBare?: boolean;
  /** Over how many routes and key ids its requests are spread, if more than one. */
  routes?: number;
  keys?: number;
  /** A stack that uses Postgres loads its users from there, and checks revocation in Redis. */
  uses?: ('redis' | 'postgres')[];
  /** A build of the library without this export cannot run the stack. */
  needsExport?: keyof Library;
}

const stacks = {
  bare: { label: 'Bare Nest', isBare: true, wire: () => ({}) },
  ours: { label: 'nestjs-jwt-keys', wire: (setup) => ours(setup) },
  'fast-jwt': { label: 'Guard on fast-jwt', wire: (setup) => onFastJwt(setup) },
  'ours-uncached': {
    label: 'nestjs-jwt-keys, no cache',
    wire: (setup) => ours(setup, { jwt: { cacheSize: 0 } }),
  },
  'fast-jwt-uncached': {
    label: 'Guard on fast-jwt, no cache',
    wire: (setup) => onFastJwt(setup, false),
  },
  jose: { label: 'Guard on jose', wire: onJose },
  'usual-keyobject': {
    label: 'Passport stack, KeyObject',
    wire: (setup) => usual(setup, { keyObject: true }),
  },
  usual: { label: 'Passport stack, string key', wire: (setup) => usual(setup, {}) },
  'ours-redis': {
    label: 'nestjs-jwt-keys on Redis',
    uses: ['redis'],
    wire: (setup) => oursOnRedis(setup),
  },
  'usual-redis': {
    label: 'Passport stack, KeyObject, on Redis',
    uses: ['redis'],
    wire: (setup) => usual(setup, { keyObject: true, redis: true }),
  },
  'ours-user-cache': {
    label: 'nestjs-jwt-keys, userCache',
    uses: ['redis', 'postgres'],
    needsExport: 'UserCache',
    wire: (setup) => oursInProduction(setup, findEach(setup), { userCache: { ttl: '30s' } }),
  },
  'ours-batched': {
    label: 'nestjs-jwt-keys, DataLoader',
    uses: ['redis', 'postgres'],
    wire: (setup) => oursInProduction(setup, findBatched(setup)),
  },
  'ours-production': {
    label: 'nestjs-jwt-keys, a query per request',
    uses: ['redis', 'postgres'],
    wire: (setup) => oursInProduction(setup, findEach(setup)),
  },
  'fast-jwt-batched': {
    label: 'Guard on fast-jwt, DataLoader',
    uses: ['redis', 'postgres'],
    wire: (setup) => inProduction(setup, findBatched(setup)),
  },
  'fast-jwt-production': {
    label: 'Guard on fast-jwt, a query per request',
    uses: ['redis', 'postgres'],
    wire: (setup) => inProduction(setup, findEach(setup)),
  },
  'bare-large': {
    label: 'Bare Nest, 1,000 routes',
    isBare: true,
    routes: MANY,
    keys: MANY,
    wire: () => ({}),
  },
  'ours-large': {
    label: 'nestjs-jwt-keys, 1,000 routes and keys',
    routes: MANY,
    keys: MANY,
    wire: (setup) => ours(setup, { insistOnKid: true }, MANY),
  },
  // A cached token never looks its key up, so the size of the ring shows only here.
  'ours-uncached-keys': {
    label: 'nestjs-jwt-keys, no cache, 1,000 keys',
    keys: MANY,
    wire: (setup) => ours(setup, { insistOnKid: true, jwt: { cacheSize: 0 } }, MANY),
  },
} satisfies Record<string, Stack>;

export type StackName = keyof typeof stacks;
export const STACKS: Record<StackName, Stack> = stacks;
export const isOurs = (name: StackName) => name.startsWith('ours');
