// One replica. It is copied beside each version of the library, and runs there without a compiler.
import 'reflect-metadata';
import { Body, Controller, Get, Module, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Redis } from 'ioredis';
import * as library from 'nestjs-jwt-keys';
import {
  ApiTokenService,
  JwtAuthentication,
  JwtKeysModule,
  KeyRingService,
  managedKeys,
  Public,
  Throttle,
  TokenAuthentication,
} from 'nestjs-jwt-keys';
import { postgresStore } from 'nestjs-jwt-keys/postgres';
import { redisStore } from 'nestjs-jwt-keys/redis';
import pg from 'pg';

const { url, secret } = JSON.parse(process.env.REPLICA);
// The release has no ThrottleService, and ignores `cost` and `blockDuration`.
const SERVICES = {
  apiTokens: ApiTokenService,
  keys: KeyRingService,
  throttles: library.ThrottleService,
};

class CostlyThrottle extends library.RateThrottle {
  scope = 'costly';
  blockDuration = '2h';
  cost() {
    return 2;
  }
}

class Routes {
  me() {}
  three() {}
  costly() {}
  async call({ service, method, values }) {
    return { result: await app.get(SERVICES[service])[method](...values) };
  }
}
const decorate = (name, ...decorators) =>
  Reflect.decorate(
    decorators,
    Routes.prototype,
    name,
    Object.getOwnPropertyDescriptor(Routes.prototype, name),
  );
decorate('me', Get('me'));
decorate('three', Get('three'), Throttle('3/hour'));
decorate('costly', Get('costly'), Throttle(CostlyThrottle));
decorate('call', Post('call'), Public());
Body()(Routes.prototype, 'call', 0);
Controller()(Routes);

const auth = JwtKeysModule.forRoot({
  keys: managedKeys({ encryptWith: secret }),
  users: {
    findById: (id) => ({ id }),
    verifyCredentials: (id, password) => (password === 'right' ? { id } : null),
  },
  authentication: [JwtAuthentication, TokenAuthentication],
  jwt: { refreshWindow: '1h' },
  rates: { costly: '5/hour' },
  endpoints: true,
  devices: { rotate: true },
  failedAttempts: { perLogin: '3/hour' },
  store: url.startsWith('redis')
    ? redisStore(new Redis(url))
    : postgresStore(new pg.Pool({ connectionString: url })),
  storeTimeout: '20s',
});
class AppModule {}
Module({ imports: [auth], controllers: [Routes] })(AppModule);

const app = await NestFactory.create(AppModule, { logger: ['error'] });
await app.listen(0, '127.0.0.1');
console.log(`ready ${await app.getUrl()}`);
