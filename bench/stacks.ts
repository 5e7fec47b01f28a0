import { APP_GUARD } from '@nestjs/core';
import {
  HasGroup,
  JwtKeysModule,
  type JwtKeysOptions,
  Permissions,
  UserRateThrottle,
} from 'nestjs-jwt-keys';
import { redisStore } from 'nestjs-jwt-keys/redis';
import { minimal, onFastJwt, onJose, usual, waiting } from './rivals.js';
import { connect, GROUP, LIMIT, type StackSetup, type Wiring } from './setup.js';

const MANY = 1000;

export type StackName =
  | 'bare'
  | 'empty-guard'
  | 'waiting-guard'
  | 'minimal'
  | 'minimal-dutiful'
  | 'ours'
  | 'fast-jwt'
  | 'fast-jwt-unhashed'
  | 'ours-uncached'
  | 'jose'
  | 'usual-keyobject'
  | 'usual'
  | 'ours-redis'
  | 'usual-redis'
  | 'bare-large'
  | 'ours-uncached-keys'
  | 'ours-large';

export const kidOf = (index: number) => `key-${String(index).padStart(4, '0')}`;

function ours({ alg, key }: StackSetup, changes: JwtKeysOptions = {}, keyCount = 1): Wiring {
  const material = alg === 'HS256' ? { secret: key } : { publicKey: key };
  const keys = Array.from({ length: keyCount }, (_, index) => ({
    kid: kidOf(index),
    alg,
    ...material,
  }));
  const options = {
    keys,
    throttles: [UserRateThrottle],
    rates: { user: `${LIMIT}/min` },
    ...changes,
  };
  // A rule of its own for each route, as when each handler has the decorator written out.
  const decorator: MethodDecorator = (...site) => Permissions(HasGroup(GROUP))(...site);
  return { imports: [JwtKeysModule.forRoot(options)], decorator };
}

interface Stack {
  label: string;
  wire(setup: StackSetup): Wiring | Promise<Wiring>;
  /** It checks nothing. */
  isBare?: boolean;
  /** Over how many routes and key ids its requests are spread, if more than one. */
  routes?: number;
  keys?: number;
  /** It answers a side question, so by default it runs with Fastify and RS256 only. Never charted. */
  isAside?: boolean;
}

export const STACKS: Record<StackName, Stack> = {
  bare: { label: 'Bare Nest', isBare: true, wire: () => ({}) },
  'empty-guard': {
    label: 'Guard that only returns true',
    isAside: true,
    isBare: true,
    wire: () => ({ providers: [{ provide: APP_GUARD, useValue: { canActivate: () => true } }] }),
  },
  'waiting-guard': {
    label: 'Guard that only holds requests back',
    isAside: true,
    isBare: true,
    wire: waiting,
  },
  minimal: { label: 'Minimal synchronous guard', isAside: true, wire: minimal },
  'minimal-dutiful': {
    label: 'Minimal guard, with RateLimit and a user',
    isAside: true,
    wire: (setup) => minimal(setup, true),
  },
  ours: { label: 'nestjs-jwt-keys', wire: (setup) => ours(setup) },
  'fast-jwt': { label: 'Guard on fast-jwt, cached', wire: onFastJwt },
  'fast-jwt-unhashed': {
    label: 'Guard on fast-jwt, cached by the whole token',
    isAside: true,
    wire: (setup) => onFastJwt(setup, { cacheKeyBuilder: (token) => token }),
  },
  'ours-uncached': {
    label: 'nestjs-jwt-keys, cacheSize: 0',
    wire: (setup) => ours(setup, { jwt: { cacheSize: 0 } }),
  },
  jose: { label: 'Guard on jose, no cache', wire: onJose },
  'usual-keyobject': {
    label: 'Usual stack, KeyObject',
    wire: (setup) => usual(setup, { keyObject: true }),
  },
  usual: { label: 'Usual stack, text key', wire: (setup) => usual(setup, {}) },
  // A pause between turns must not pass for an outage, nor an outage for speed.
  'ours-redis': {
    label: 'nestjs-jwt-keys on Redis',
    wire: (setup) =>
      ours(setup, {
        store: redisStore(connect(setup)),
        throttleOutage: 'deny',
        storeTimeout: '30s',
      }),
  },
  'usual-redis': {
    label: 'Usual stack, KeyObject, on Redis',
    wire: (setup) => usual(setup, { keyObject: true, redis: true }),
  },
  'bare-large': {
    label: 'Bare Nest, 1,000 routes',
    isBare: true,
    routes: MANY,
    keys: MANY,
    isAside: true,
    wire: () => ({}),
  },
  // A cached token never looks its key up, so the size of the ring shows only here.
  'ours-uncached-keys': {
    label: 'nestjs-jwt-keys, cacheSize: 0, 1,000 keys',
    keys: MANY,
    isAside: true,
    wire: (setup) => ours(setup, { insistOnKid: true, jwt: { cacheSize: 0 } }, MANY),
  },
  'ours-large': {
    label: 'nestjs-jwt-keys, 1,000 routes and keys',
    routes: MANY,
    keys: MANY,
    isAside: true,
    wire: (setup) => ours(setup, { insistOnKid: true }, MANY),
  },
};
