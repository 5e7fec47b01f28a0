import { inspect } from 'node:util';
import { Controller, Get, Injectable, Module, Scope } from '@nestjs/common';
import { ModulesContainer, NestFactory } from '@nestjs/core';
import {
  ConfigurationError,
  type JwtKeysConfig,
  JwtKeysModule,
  memoryStore,
  TokenService,
} from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { ADAPTERS, type AppSetup, startApp } from '../support/app.js';
import { newKeyPair, newSecret, userTable } from '../support/fixtures.js';

const secret = newSecret();
const keys = [{ secret }];

@Controller()
class ProbeController {
  @Get('probe')
  probe() {
    return 'in';
  }
}

async function failureOf(setup: AppSetup): Promise<ConfigurationError> {
  const error = await startApp('express', setup).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(ConfigurationError);
  return error;
}

describe('bad options stop start-up', () => {
  const publicKey = newKeyPair('ed25519').publicKey;
  const [store, users] = [memoryStore(), userTable()];

  it.each<[object, string]>([
    [{ keys: undefined }, 'keys: '],
    [{ permision: [] }, 'permision: is not an option. Did you mean `permissions`?'],
    [{ jwt: { expiresin: 5 } }, 'jwt.expiresin: is not an option. Did you mean `expiresIn`?'],
    [{ refresh_token: true }, 'Did you mean `refreshTokens`?'],
    [{ stroe: {} }, 'Did you mean `store`?'],
    [{ refresh: true }, 'Did you mean `refreshTokens`?'],
    [{ leeway: 5 }, 'leeway: is not an option. Did you mean `jwt.leeway`?'],
    [{ colour: 'red' }, 'colour: is not an option. Remove it, or look for its name in docs/'],
    [{ userCache: { colour: 'red' } }, 'The options here are ttl, size.'],
    [{ jwt: { expiresIn: '3600' } }, "Write the number 3600 or the string '3600s'"],
    [{ jwt: { expiresIn: '1 month' } }, 'jwt.expiresIn: must be a number of seconds'],
    [{ jwt: { expiresIn: 0 } }, 'jwt.expiresIn: must be at least 1 s'],
    [{ jwt: { leeway: NaN } }, 'jwt.leeway: must be a number of seconds'],
    [{ jwt: { verifyExpiration: 'false' } }, 'jwt.verifyExpiration: must be true or false'],
    [{ jwt: { audience: [] } }, 'jwt.audience: must name at least one'],
    [{ jwt: 'secret' }, 'jwt: must be an object'],
    [{ errors: 'json' }, "errors: must be 'nest', 'drf', 'problem' or a function"],
    [{ clock: () => new Date() }, 'clock: must be a function that returns milliseconds'],
    [{ global: 'no' }, 'global: must be true or false'],
    [{ permissions: 'IsAuthenticated' }, 'permissions: must be an array'],
    [{ permissions: [undefined] }, 'permissions[0]: a policy must be a class or an instance'],
    [{ permissions: [{}] }, 'has no `hasPermission` or `hasObjectPermission`'],
    [{ authentication: [class Empty {}] }, 'authentication[0]: Empty has no `authenticate`'],
    [{ users: {} }, 'has no `findById` method'],
    [{ revocation: true }, 'revocation: needs `store`'],
    [{ devices: true, users }, 'devices: needs `store`'],
    [{ devices: true, store }, 'devices: needs `users`'],
    [
      { devices: true, store, users, revocation: false },
      'revocation: cannot be false with `devices`',
    ],
    [
      { devices: { idle: '1h', accuracy: '1h' }, store, users },
      'devices.accuracy: must be shorter',
    ],
    [{ devices: true, store, users, keys: [{ publicKey }] }, 'devices: needs a key that can sign'],
    [{ endpoints: true }, 'endpoints.token: logging in needs `users` with a `verifyCredentials`'],
    [{ endpoints: { logoutAll: '/bye' }, users }, 'endpoints.logoutAll: needs `revocation`'],
    [
      { endpoints: true, users, keys: [{ publicKey }] },
      'endpoints.token: needs a key that can sign',
    ],
  ])('%o', async (changes, fault) => {
    expect((await failureOf({ options: { keys, ...changes } })).message).toContain(fault);
  });

  it('lists every fault by its path, and quotes no secret', async () => {
    const options = {
      keys: [{ secret: 'short-secret' }, { privateKey: secret }],
      jwt: { expiresIn: secret, secret },
      rates: { anon: '100/month' },
      trustedProxies: true,
      secret,
    } as any;
    const error = await failureOf({ options });
    expect(error.faults.map((fault) => fault.split(': ')[0])).toEqual(
      expect.arrayContaining([
        'keys[0].secret',
        'keys[1].privateKey',
        'jwt.expiresIn',
        'jwt.secret',
        'rates.anon',
        'trustedProxies',
        'secret',
      ]),
    );
    expect(inspect(error)).not.toMatch(new RegExp(`${secret}|short-secret`));
  });

  it('prints each problem once', async () => {
    const error = await failureOf({ options: { keys, colour: 'red' } as any });
    expect(inspect(error).match(/colour: is not an option/g)).toHaveLength(1);
  });

  it('refuses to be imported twice', async () => {
    const error = await failureOf({
      options: { keys },
      imports: [JwtKeysModule.forRoot({ keys })],
    });
    expect(error.message).toContain('imported twice');
  });
});

describe('the users class', () => {
  @Injectable()
  class Table {
    readonly users = userTable();
  }
  @Module({ providers: [Table] })
  class TableModule {}
  @Injectable()
  class UsersService {
    constructor(private readonly table: Table) {}
    findById(id: string) {
      return this.table.users.findById(id);
    }
  }

  it.each([
    ['a module provides it', [{ module: TableModule, providers: [UsersService] }]],
    ['only its dependency is provided', [TableModule]],
  ])('is found when %s', async (_, imports) => {
    const app = await startApp('express', {
      options: { keys, users: UsersService },
      imports,
      controllers: [ProbeController],
    });
    const ask = async (id: number) =>
      (await app.get('/probe', { token: await app.app.get(TokenService).issue({ id }) })).status;
    expect([await ask(1), await ask(99)]).toEqual([200, 401]);
  });

  it('names a dependency that no module has', async () => {
    const { message } = await failureOf({ options: { keys, users: UsersService } });
    expect(message).toMatch(/users: UsersService cannot be used: .*Table/s);
  });

  it('must be a singleton', async () => {
    const providers = [UsersService, { provide: Table, useClass: Table, scope: Scope.REQUEST }];
    const { message } = await failureOf({ options: { keys, users: UsersService }, providers });
    expect(message).toContain('request-scoped');
  });

  it('warns when it is there and undefined', async () => {
    const { logs } = await startApp('express', { options: { keys, users: undefined } });
    expect(logs).toContainEqual(expect.stringMatching(/^warn: `users` is undefined/));
  });
});

describe.each(ADAPTERS)('forRootAsync on %s', (adapter) => {
  @Injectable()
  class Config {
    async createJwtKeysOptions(): Promise<JwtKeysConfig> {
      return { keys, revocation: true, store: memoryStore() };
    }
  }
  @Module({ providers: [Config], exports: [Config] })
  class ConfigModule {}

  it.each<[string, object]>([
    [
      'useFactory',
      {
        imports: [ConfigModule],
        inject: [Config],
        useFactory: (config: Config) => config.createJwtKeysOptions(),
      },
    ],
    ['useClass', { useClass: Config }],
    ['useExisting', { imports: [ConfigModule], useExisting: Config }],
  ])('takes its options from %s, and mounts the routes that they call for', async (_, source) => {
    const imports = [
      JwtKeysModule.forRootAsync({ ...source, users: userTable(), endpoints: true }),
    ];
    const app = await startApp(adapter, { imports, controllers: [ProbeController] });
    const json = { username: 'member', password: 'member-password' };
    const { token } = (await app.post('/auth/token', { json })).body;
    expect((await app.get('/probe', { token })).status).toBe(200);
    expect((await app.get('/auth/devices', { token })).status).toBe(404);
    expect((await app.post('/auth/logout', { token })).status).toBe(204);
    expect((await app.get('/probe', { token })).status).toBe(401);
  });
});

describe('forRootAsync', () => {
  it('says which options stand where', async () => {
    const options = { useFactory: () => ({ keys, endpoints: true }), permissions: [] } as any;
    const { faults } = await failureOf({ imports: [JwtKeysModule.forRootAsync(options)] });
    expect(faults).toEqual([
      expect.stringMatching(/^endpoints: put this option next to `useFactory`/),
      expect.stringMatching(/^permissions: put this .* Only users, endpoints, global go next/),
    ]);
  });

  it('needs exactly one source of options', () => {
    expect(() => JwtKeysModule.forRootAsync({})).toThrow('give one of useFactory');
  });
});

it('shows no secret when the module or its providers are printed', async () => {
  const { privateKey } = newKeyPair('ed25519');
  const pem = privateKey.export({ type: 'pkcs8', format: 'pem' }) as string;
  const module = JwtKeysModule.forRoot({ keys: [{ secret }, { privateKey: pem }] });
  const { app } = await startApp('express', { imports: [module] });
  await app.get(TokenService).issue({ id: 1 });
  const ours = [...app.get(ModulesContainer).values()].find(
    ({ metatype }) => metatype === JwtKeysModule,
  )!;
  const instances = [...ours.providers.values()].map(({ instance }) => instance);
  const printed = inspect([module, instances], {
    depth: 8,
    showHidden: true,
    maxStringLength: null,
  });
  expect(printed).toContain('HS256');
  expect(printed).not.toContain(secret);
  expect(printed).not.toContain(pem.split('\n')[1]);
});

it('issues and verifies tokens in an application without HTTP', async () => {
  @Module({ imports: [JwtKeysModule.forRoot({ keys, users: userTable() })] })
  class WorkerModule {}
  const worker = await NestFactory.createApplicationContext(WorkerModule, { logger: false });
  const tokens = worker.get(TokenService);
  expect((await tokens.authenticate(await tokens.issue({ id: 2 }))).user.username).toBe('other');
  await worker.close();
});
