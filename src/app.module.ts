import { type DynamicModule, Module } from '@nestjs/common';
import { JwtKeysModule, managedKeys, UserRateThrottle } from 'nestjs-jwt-keys';
import { postgresStore } from 'nestjs-jwt-keys/postgres';
import { redisStore } from 'nestjs-jwt-keys/redis';
import { AccountsController } from './accounts/accounts.controller.js';
import { UsersService } from './accounts/users.service.js';
import type { Backend } from './backend/backend.js';
import { Database } from './backend/database.js';
import { HomeController } from './home.controller.js';
import { SongsController } from './songs/songs.controller.js';
import { SongsService } from './songs/songs.service.js';

@Module({
  controllers: [HomeController, AccountsController, SongsController],
  providers: [UsersService, SongsService],
})
export class AppModule {
  static on({ database, redis, ringSecret }: Backend): DynamicModule {
    return {
      module: AppModule,
      providers: [{ provide: Database, useValue: database }],
      imports: [
        // Every route needs a login, unless it has `@Public()`.
        JwtKeysModule.forRoot({
          users: UsersService,
          keys: managedKeys({ alg: 'ES256', rotateEvery: '30 days', encryptWith: ringSecret }),
          jwt: { expiresIn: '15m', refreshWindow: '7 days' },
          endpoints: true,
          devices: true,
          store: postgresStore(database),
          throttleStore: redis && redisStore(redis),
          throttles: [UserRateThrottle],
          rates: { user: '100/min' },
          versioning: { scheme: 'path', allowed: ['v1', 'v2'] },
        }),
      ],
    };
  }
}
