import type { ModuleMetadata } from '@nestjs/common';
import { Redis } from 'ioredis';

export const GROUP = 'members';
export const LIMIT = 1000;

/** What a stack is told as its server starts. */
export interface StackSetup {
  platform: 'express' | 'fastify';
  alg: 'HS256' | 'RS256' | 'ES256';
  /** The secret, or the public key as PEM. */
  key: string;
  redisPort: number;
}

/** What a stack adds to the application, and what it puts on each route. */
export interface Wiring extends Pick<ModuleMetadata, 'imports' | 'providers'> {
  decorator?: MethodDecorator;
}

export const connect = ({ redisPort }: StackSetup) => new Redis(redisPort, '127.0.0.1');
