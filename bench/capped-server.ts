import 'reflect-metadata';
import crypto, { randomBytes } from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';
import type { AddressInfo } from 'node:net';
import { Controller, Get, Module, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import {
  AnonRateThrottle,
  type AuthRequest,
  type AuthUser,
  CurrentUser,
  hashPassword,
  JwtKeysModule,
  type JwtKeysOptions,
  managedKeys,
  memoryStore,
  onEvent,
  Public,
  RateThrottle,
  Throttle,
  UserCache,
  verifyPassword,
} from 'nestjs-jwt-keys';
import type { MockProvider } from './mock-provider.js';
import { serve } from './process.js';

export interface CappedSetup {
  /** The options that JSON can carry. */
  options: JwtKeysOptions;
  /** The clock stands still, and moves by this much with each request. */
  msPerRequest?: number;
  /** Or it runs this many times faster than real time. */
  speed?: number;
  /** Use managed keys that rotate this often. */
  rotateEvery?: string;
  /** A second application to compare with, since two processes differ in speed by chance. */
  twin?: CappedSetup;
}

/** The users' table. A user's revision grows with each change, so a stale copy can be told. */
const revisions = new Map<string, number>();
const userOf = (id: string): AuthUser & { revision: number } => ({
  id,
  revision: revisions.get(id) ?? 0,
});

class JobThrottle extends RateThrottle {
  readonly scope = 'job';
  override readonly blockDuration = '2h';

  override key({ query }: AuthRequest) {
    return query.job as string;
  }

  override cost({ query }: AuthRequest) {
    return Number(query.cost);
  }
}

@Controller()
class CappedController {
  constructor(private readonly userCache: UserCache) {}

  @Get('me')
  me(@CurrentUser() user: object) {
    return user;
  }

  @Post('me')
  async change(@CurrentUser() { id }: { id: string }) {
    revisions.set(id, userOf(id).revision + 1);
    await this.userCache.invalidate(id);
    return userOf(id);
  }

  @Get('costly')
  @Throttle(JobThrottle)
  costly() {
    return { ok: true };
  }

  @Get('private')
  private() {
    return { ok: true };
  }

  @Get('public')
  @Public()
  @Throttle(AnonRateThrottle)
  public() {
    return { ok: true };
  }
}

async function start(setup: CappedSetup, provider: MockProvider['entry']) {
  const { options, msPerRequest, speed = 1, rotateEvery } = setup;
  const counts = { signatureChecks: 0, userLookups: 0, rotations: 0, requests: 0 };
  // The bounds use HS256, where each check of a signature makes one HMAC.
  const { createHmac } = crypto;
  crypto.createHmac = (...args) => (counts.signatureChecks++, createHmac(...args));
  syncBuiltinESMExports();
  onEvent('rotation', ({ change }) => (counts.rotations += Number(change === 'signing')));

  const began = Date.now();
  const clock = () =>
    began +
    (msPerRequest === undefined ? (Date.now() - began) * speed : counts.requests * msPerRequest);
  const hash = await hashPassword('password');
  const users = {
    findById: (id: string) => (counts.userLookups++, userOf(id)),
    // Only some pay for a real hash, or a soak would get through few logins.
    verifyCredentials: async (id: string, password: string) =>
      (
        id.startsWith('hashed')
          ? await verifyPassword(password, hash)
          : password.trim() === 'password'
      )
        ? userOf(id)
        : null,
  };
  const encryptWith = randomBytes(32);
  const keys = rotateEvery ? managedKeys({ rotateEvery, encryptWith }) : options.keys;
  const own = { keys, clock, users, endpoints: true, trustedProxies: 1, store: memoryStore() };
  const tenants = (tenant: string) => tenant.startsWith('customer-');
  const features = {
    revocation: true,
    // The time is long, so that only the cap and invalidations remove a user.
    userCache: { ttl: '1h' },
    issuers: [{ ...provider, tenants }, ...(options.issuers ?? [])],
    rates: { anon: '100/day', job: '10/hour', ...options.rates },
  };
  @Module({
    imports: [JwtKeysModule.forRoot<AuthUser>({ ...options, ...own, ...features })],
    controllers: [CappedController],
  })
  class CappedModule {}

  // Node's own limit on headers would refuse an oversized token before the library could.
  const adapter = new FastifyAdapter({ http: { maxHeaderSize: 1 << 20 } } as any);
  const app = await NestFactory.create(CappedModule, adapter, { logger: ['error'] });
  app.getHttpServer().prependListener('request', () => counts.requests++);
  await app.listen(0, '127.0.0.1');

  const stats = () => {
    gc!();
    gc!();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return { ...counts, bytes: heapUsed + arrayBuffers };
  };
  return { port: (app.getHttpServer().address() as AddressInfo).port, answers: { stats } };
}

await serve(async (setup: CappedSetup & { provider: MockProvider['entry'] }) => {
  const { port, answers } = await start(setup, setup.provider);
  const twin = setup.twin && (await start(setup.twin, setup.provider));
  return { port, answers: { ...answers, twin: () => ({ port: twin?.port }) } };
});
