import { ConfigService } from '@nestjs/config';
import { type JwtKeysAsyncOptions, JwtKeysModule } from 'nestjs-jwt-keys';
import { expectTypeOf } from 'vitest';

interface User {
  id: number;
  plan: string;
}

declare class UsersService {
  findById(id: string): User | null;
}

declare abstract class Vault {
  read(): string;
}

// The parameters get their types from `inject`, and the user's type still comes from `users`.
JwtKeysModule.forRootAsync({
  users: UsersService,
  inject: [ConfigService, Vault, 'SECRET'],
  useFactory: (config, vault, secret) => {
    expectTypeOf(vault).toEqualTypeOf<Vault>();
    expectTypeOf(config).not.toBeAny();
    return {
      keys: [{ secret: config.getOrThrow<string>('JWT_SECRET') }, { secret }],
      jwt: { claims: (user) => ({ plan: user.plan }) },
    };
  },
});

JwtKeysModule.forRootAsync({
  useFactory: async (config) => ({ keys: [{ secret: config.get('JWT_SECRET') }] }),
  inject: [ConfigService],
});

JwtKeysModule.forRootAsync({
  inject: [Vault],
  // @ts-expect-error `Vault` has no such method.
  useFactory: (vault) => ({ keys: [{ secret: vault.open() }] }),
});

// A parameter's own annotation wins, as in Nest's factories.
JwtKeysModule.forRootAsync({
  inject: [ConfigService, Vault],
  useFactory: (config: ConfigService<{ KEY: string }, true>, other: { open(): string }) => ({
    keys: [{ secret: config.get('KEY', { infer: true }) }, { secret: other.open() }],
  }),
});

JwtKeysModule.forRootAsync<User>({
  inject: [Vault, { token: 'PORT', optional: true }],
  useFactory: (vault: Vault, port?: number) => ({
    keys: [{ kid: `${port}`, secret: vault.read() }],
  }),
});

const options: JwtKeysAsyncOptions<User> = {
  inject: [Vault],
  useFactory: (vault: Vault) => ({ keys: [{ secret: vault.read() }] }),
};
JwtKeysModule.forRootAsync(options);
options.inject?.push(UsersService);
declare const useFactory: (...injected: never[]) => { keys: [] };
JwtKeysModule.forRootAsync({ useFactory });
JwtKeysModule.forRootAsync<User>({ useFactory });
