import type { Alg, Platform } from './setup.js';
import type { StackName } from './stacks.js';
import type { TrafficName } from './traffic.js';

/** The product of the `over` stacks' rates, divided by that of the `under` stacks, has a minimum. */
export interface Claim {
  text: string;
  over: StackName[];
  under: StackName[];
  least: number;
}

export interface Case {
  title: string;
  traffic: TrafficName;
  platform: Platform;
  /** The case runs once for each algorithm. */
  algs: Alg[];
  /** These stacks run in every start. The ratios of the table are to the last one. */
  stacks: StackName[];
  /** No claim is about these stacks, so they run in the first start only. */
  others: StackName[];
  /** How often the servers are started anew, since two processes of one stack differ for life. */
  starts: number;
  claims: Claim[];
  isCharted?: boolean;
  /** It runs only if `--case` names it. */
  isExtra?: boolean;
}

const BASE = {
  traffic: 'valid',
  platform: 'fastify',
  algs: ['RS256'],
  others: [],
  starts: 3,
  claims: [],
} satisfies Partial<Case>;

function versus(
  ours: StackName,
  rival: StackName,
  least: number,
  text = 'to the guard on fast-jwt',
) {
  return { stacks: [ours, rival], claims: [{ text, over: [ours], under: [rival], least }] };
}

const cases = {
  known: {
    ...BASE,
    title: 'A known token',
    ...versus('ours', 'fast-jwt', 1),
    others: ['bare', 'usual-keyobject', 'usual'],
    isCharted: true,
  },
  new: {
    ...BASE,
    title: 'A new token',
    algs: ['HS256', 'RS256', 'ES256'],
    ...versus('ours-uncached', 'fast-jwt-uncached', 0.95),
    isCharted: true,
  },
  forged: {
    ...BASE,
    title: 'Every signature is forged (401)',
    traffic: 'forged',
    // The cache of fast-jwt only slows its rejections, so the rival is the guard without it.
    ...versus('ours', 'fast-jwt-uncached', 1.3),
    isCharted: true,
  },
  throttled: {
    ...BASE,
    title: 'Every user is over the limit (429)',
    traffic: 'throttled',
    ...versus('ours', 'fast-jwt', 0.95),
    isCharted: true,
  },
  production: {
    ...BASE,
    title: 'Production, with Postgres and Redis',
    ...versus('ours-user-cache', 'fast-jwt-production', 1.8, 'userCache to the guard on fast-jwt'),
    others: ['ours-batched', 'ours-production', 'fast-jwt-batched'],
    isCharted: true,
  },
  express: {
    ...BASE,
    title: 'A known token',
    platform: 'express',
    stacks: ['ours', 'fast-jwt'],
    others: ['bare', 'usual-keyobject', 'usual'],
    starts: 1,
  },
  large: {
    ...BASE,
    title: '1,000 routes and keys',
    stacks: ['bare-large', 'bare', 'ours-large', 'ours'],
    starts: 2,
    claims: [
      {
        text: 'to one of each, less the router’s cost',
        over: ['ours-large', 'bare'],
        under: ['ours', 'bare-large'],
        least: 0.95,
      },
    ],
  },
  flood: {
    ...BASE,
    title: 'Known tokens during a flood of forged ones',
    traffic: 'flood',
    algs: ['ES512'],
    stacks: ['ours'],
    others: ['fast-jwt'],
    starts: 1,
  },
  keys: {
    ...BASE,
    title: 'A new token, with 1,000 keys',
    ...versus('ours-uncached-keys', 'ours-uncached', 0.95, 'to one key'),
    isExtra: true,
  },
  redis: {
    ...BASE,
    title: 'A known token, with counts in Redis',
    ...versus('ours-redis', 'usual-redis', 1.5, 'to the Passport stack'),
    isExtra: true,
  },
} satisfies Record<string, Case>;

export type CaseName = keyof typeof cases;
export const CASES: Record<CaseName, Case> = cases;

/** What `--platform`, `--alg` and `--stack` choose from if no case is named. */
export const ANY_STACKS: Case = {
  ...BASE,
  title: 'Valid tokens',
  algs: ['RS256', 'HS256', 'ES256'],
  stacks: [
    'bare',
    'ours',
    'ours-uncached',
    'fast-jwt-uncached',
    'jose',
    'usual-keyobject',
    'usual',
    'ours-redis',
    'usual-redis',
    'fast-jwt',
  ],
  starts: 2,
  isCharted: true,
};
