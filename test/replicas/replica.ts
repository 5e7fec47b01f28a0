// One replica, as a process of its own. It serves one application per `throttleOutage`.
import 'reflect-metadata';
import { randomUUID } from 'node:crypto';
import type { AddressInfo } from 'node:net';
import { Controller, Get, Module, Param, Query } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ApiTokenService,
  type AuthRequest,
  type AuthUser,
  CurrentUser,
  JwtAuthentication,
  type JwtKeysConfig,
  JwtKeysModule,
  Public,
  RateThrottle,
  type Store,
  Throttle,
  ThrottleService,
  TokenAuthentication,
  TokenService,
  UserCache,
} from 'nestjs-jwt-keys';
import { postgresStore } from 'nestjs-jwt-keys/postgres';
import { redisStore } from 'nestjs-jwt-keys/redis';

export interface ReplicaSettings {
  client: keyof typeof STORES;
  adapter: 'express' | 'fastify';
  url: string;
  secret: string;
}

const ignore = () => {};
// Each replica loads only its own client and adapter, so that it starts sooner.
const ioredis = async () => (await import('ioredis')).default;
const nodeRedis = async () => (await import('redis')).default;
const STORES = {
  ioredis: async (url: string) => redisStore(new (await ioredis()).Redis(url).on('error', ignore)),
  'ioredis-cluster': async (url: string) =>
    redisStore(new (await ioredis()).Cluster([url]).on('error', ignore)),
  'node-redis': async (url: string) =>
    redisStore(await (await nodeRedis()).createClient({ url }).on('error', ignore).connect()),
  'node-redis-cluster': async (url: string) =>
    redisStore(
      await (
        await nodeRedis()
      )
        .createCluster({ rootNodes: [{ url }] })
        .on('error', ignore)
        .connect(),
    ),
  pg: async (url: string) => {
    const { Pool } = (await import('pg')).default;
    return postgresStore(new Pool({ connectionString: url }).on('error', ignore));
  },
};
const ADAPTERS = {
  express: async () => new (await import('@nestjs/platform-express')).ExpressAdapter(),
  fastify: async () => new (await import('@nestjs/platform-fastify')).FastifyAdapter(),
};

class BatchThrottle extends RateThrottle {
  readonly scope: string = 'batch';

  override cost({ query }: AuthRequest) {
    return Number(query.size);
  }
}

class DailyThrottle extends BatchThrottle {
  override readonly scope = 'daily';
}

class StrictThrottle extends RateThrottle {
  readonly scope = 'strict';
  override readonly blockDuration = '2h';
}

class BriefThrottle extends RateThrottle {
  readonly scope = 'brief';
  override readonly blockDuration = '100ms';
}

@Controller()
class Routes {
  constructor(
    private readonly apiTokens: ApiTokenService,
    private readonly tokens: TokenService,
    private readonly throttles: ThrottleService,
    private readonly userCache: UserCache,
  ) {}

  @Get('reset-link')
  @Public()
  async resetLink() {
    return { token: await this.tokens.kind('reset').sign({ sub: 'member' }) };
  }

  @Get('consume')
  @Public()
  consume(@Query('token') token: string) {
    return this.tokens.kind('reset').consume(token);
  }

  @Get('me')
  me(@CurrentUser() user: AuthUser) {
    return { id: user.id };
  }

  @Get('lookup')
  lookup(@CurrentUser() user: AuthUser & { lookup: string }) {
    return user.lookup;
  }

  @Get('invalidate/:id')
  @Public()
  invalidate(@Param('id') id: string) {
    return this.userCache.invalidate(id);
  }

  @Get('api-token')
  apiToken(@CurrentUser() user: AuthUser) {
    return this.apiTokens.create(user);
  }

  @Get('hundred')
  @Public()
  @Throttle('100/hour')
  hundred() {}

  @Get('hundred-each')
  @Throttle('100/hour', '5000/day')
  hundredEach() {}

  // Counted by address, which a test sets with X-Forwarded-For.
  @Get('two')
  @Public()
  @Throttle('2/hour')
  two() {}

  @Get('batch')
  @Public()
  @Throttle(BatchThrottle, DailyThrottle)
  batch() {}

  @Get('strict')
  @Public()
  @Throttle(StrictThrottle)
  strict() {}

  @Get('brief')
  @Public()
  @Throttle(BriefThrottle)
  brief() {}

  @Get('usage/:scope/:ip')
  @Public()
  usage(@Param('scope') scope: string, @Param('ip') ip: string) {
    return this.throttles.usage(scope, ip);
  }

  @Get('reset/:scope/:ip')
  @Public()
  reset(@Param('scope') scope: string, @Param('ip') ip: string) {
    return this.throttles.reset(scope, ip);
  }
}

const settings: ReplicaSettings = JSON.parse(process.env.REPLICA!);
let aheadMs = 0;
process.on('disconnect', () => process.exit());
process.on('message', (seconds: number) => {
  aheadMs += seconds * 1000;
  process.send!('moved');
});

async function serve(
  store: Store,
  throttleOutage: 'local' | 'allow' | 'deny',
  logins: JwtKeysConfig = { devices: { rotate: true } },
): Promise<string> {
  const auth = JwtKeysModule.forRoot({
    keys: [{ alg: 'HS256', secret: settings.secret }],
    jwt: { expiresIn: '1h' },
    users: {
      // `lookup` tells one call's result from another's.
      findById: (id: string) => ({ id, username: id, lookup: randomUUID() }),
      verifyCredentials: (id: string, password: string) =>
        password === `${id}-password` ? { id, username: id } : null,
    },
    authentication: [JwtAuthentication, TokenAuthentication],
    tokenKinds: { reset: { expiresIn: '1h', revocable: true } },
    rates: { batch: '100/hour', daily: '5000/day', strict: '3/hour', brief: '2/hour' },
    endpoints: true,
    ...logins,
    trustedProxies: 1,
    store,
    throttleOutage,
    clock: () => Date.now() + aheadMs,
  });
  @Module({ imports: [auth], controllers: [Routes] })
  class AppModule {}
  const adapter = await ADAPTERS[settings.adapter]();
  const app = await NestFactory.create(AppModule, adapter, { logger: ['error'] });
  await app.init();
  // Room for a burst of connections, and none closed under a client that is about to reuse it.
  const server = Object.assign(app.getHttpServer(), { keepAliveTimeout: 600_000 });
  if (settings.adapter === 'fastify') await app.getHttpAdapter().getInstance().ready();
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', 2048, resolve));
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

const store = await STORES[settings.client](settings.url);
const urls = {
  local: await serve(store, 'local'),
  allow: await serve(store, 'allow'),
  deny: await serve(store, 'deny'),
  singleUse: await serve(store, 'local', {
    refreshTokens: { grace: 0, onReuse: 'refuse', exchange: (id) => ({ id }) },
    storeTimeout: '10s',
    userCache: { ttl: '1h' },
  }),
};
console.log(`ready ${JSON.stringify(urls)}`);
