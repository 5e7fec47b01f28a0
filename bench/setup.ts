import type { INestApplication, ModuleMetadata } from '@nestjs/common';
import { Redis } from 'ioredis';

export const GROUP = 'members';

export const PLATFORMS = ['fastify', 'express'] as const;
export const ALGS = ['RS256', 'HS256', 'ES256', 'ES512'] as const;
export type Platform = (typeof PLATFORMS)[number];
export type Alg = (typeof ALGS)[number];

/** How many requests each user may make in how many seconds. */
export interface Rate {
  limit: number;
  seconds: number;
}

/** What a stack is told as its server starts. */
export interface StackSetup {
  platform: Platform;
  alg: Alg;
  /** The secret, or the public key as PEM. */
  key: string;
  rate: Rate;
  /** The folder of the library's build that this server loads. */
  build: string;
  redisUrl?: string;
  postgresUrl?: string;
}

/** What a stack adds to the application, and what it puts on each route. */
export interface Wiring extends Pick<ModuleMetadata, 'imports' | 'providers'> {
  decorator?: MethodDecorator;
  /** The changes that a stack with users and revocation must notice on the next request. */
  actions?: (app: INestApplication) => {
    logout(token: string): Promise<unknown>;
    logoutAll(userId: string): Promise<unknown>;
    userChanged(userId: string): unknown;
  };
}

export const connect = ({ redisUrl }: StackSetup, enableAutoPipelining = false) =>
  new Redis(redisUrl!, { enableAutoPipelining });
