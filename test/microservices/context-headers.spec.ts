import { Controller, type ExecutionContext, Scope, SetMetadata } from '@nestjs/common';
import { ExternalContextCreator, ModulesContainer } from '@nestjs/core';
import { EventPattern, MessagePattern, Payload } from '@nestjs/microservices';
import {
  type AuthRequest,
  CheckObject,
  CurrentUser,
  IsAdminUser,
  type ObjectCheck,
  Permissions,
  PipelineGuard,
  Public,
  RevocationService,
  RouteAudit,
  Throttle,
} from 'nestjs-jwt-keys';
import { Subject } from 'rxjs';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { PATIENCE, startApi } from '../transports/support.js';
import { TCP, tcpClient } from './tcp.js';

const dataOf = (context: ExecutionContext) => context.switchToRpc().getData();
const headers = (context: ExecutionContext) => ({ Authorization: dataOf(context).authorization });
const IsOwner = { hasObjectPermission: ({ user }: AuthRequest, id: unknown) => user?.id === id };

@Controller()
class Jobs {
  readonly news = new Subject<string>();

  @MessagePattern({ job: 'who' }) who(@CurrentUser() user: any) {
    return user.username;
  }
  @MessagePattern('admin') @Permissions(IsAdminUser) admin() {
    return 'admin';
  }
  @MessagePattern('open') @Public() @Throttle('1/min') open() {
    return 'open';
  }
  @MessagePattern('own')
  @Permissions(IsOwner)
  own(@Payload('id') id: number, @CheckObject() check: ObjectCheck) {
    return check(id);
  }
  @MessagePattern('follow') follow() {
    return this.news;
  }
}

async function start(
  rpc: any,
  { controllers = [Jobs] as any[], inherits = false, options = {} } = {},
) {
  let service: any;
  const api = await startApi('express', {
    options: { contexts: { rpc }, ...options },
    controllers,
    async main(app) {
      service = app.connectMicroservice(TCP, { inheritAppConfig: inherits });
      await app.startAllMicroservices();
    },
  });
  const as = async (name: string) => ({ authorization: `Bearer ${await api.tokenOf(name)}` });
  return { ...api, as, service, ...tcpClient(service) };
}

afterEach(() => void vi.useRealTimers());

describe.each([false, true])('a TCP microservice with inheritAppConfig: %s', (inherits) => {
  it('runs the pipeline with the headers that the function returns', async () => {
    const ip = (context: ExecutionContext) => dataOf(context).ip;
    const { send, as, lookups } = await start({ headers, ip }, { inherits });
    const member = await as('member');
    expect(await send({ job: 'who' }, member)).toBe('member');
    expect(lookups).toHaveBeenCalledOnce();
    expect(await send({ job: 'who' }, { user: { id: 4 } })).toEqual({
      status: 'error',
      statusCode: 401,
      code: 'not_authenticated',
      message: 'Authentication credentials were not provided.',
    });
    expect(await send('admin', member)).toMatchObject({ statusCode: 403 });
    expect(await send('admin', await as('staff'))).toBe('admin');
    expect(await send('own', { ...member, id: 1 })).toBe(1);
    expect(await send('own', { ...member, id: 2 })).toMatchObject({ code: 'permission_denied' });
    expect(await send('open', { ip: '192.0.2.1' })).toBe('open');
    expect(await send('open', { ip: '192.0.2.1' })).toMatchObject({ retryAfter: 60 });
    expect(await send('open', { ip: '192.0.2.2' })).toBe('open');
  });

  it('checks each handler of one event by its own policies', async () => {
    const heard: string[] = [];
    class Listener {
      @EventPattern('done') hear(@CurrentUser() user: any) {
        heard.push(`${this.constructor.name} ${user?.username}`);
      }
    }
    @Controller()
    @Public()
    class First extends Listener {}
    @Controller()
    @Permissions(IsAdminUser)
    class Admins extends Listener {}
    @Controller({ scope: Scope.REQUEST })
    class Scoped extends Listener {}
    @Controller()
    class Last {
      @EventPattern('done') hear(@Payload() data: object, @CurrentUser() user: any) {
        heard.push(`Last ${user.username} ${Object.keys(data).join()}`);
      }
    }
    const controllers = [First, Admins, Scoped, Last];
    const { client, as } = await start({ headers }, { controllers, inherits });
    for (const data of [{}, await as('member'), await as('staff')]) client.emit('done', data);
    await expect
      .poll(() => heard.toSorted(), PATIENCE)
      .toEqual([
        'Admins staff',
        ...Array(3).fill('First undefined'),
        'Last member authorization',
        'Last staff authorization',
        'Scoped member',
        'Scoped staff',
      ]);
  });
});

it('ends the replies of an Observable at logout and at expiry', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true });
  const { app, client, as, clock } = await start({ headers });
  const { news } = app.get(Jobs);
  const follow = async (data: object) => {
    const seen: string[] = [];
    const error = ({ code }: any) => void seen.push(code);
    client.send('follow', data).subscribe({ next: (one) => seen.push(one), error });
    await expect.poll(() => news.observed, PATIENCE).toBe(true);
    news.next('early');
    return seen;
  };
  const member = await as('member');
  const first = await follow(member);
  await app.get(RevocationService).logout(member.authorization.slice(7));
  await vi.advanceTimersByTimeAsync(60_000);
  await expect.poll(() => first, PATIENCE).toEqual(['early', 'token_revoked']);
  expect(news.observed).toBe(false);
  const second = await follow(await as('other'));
  clock.advance(86_400);
  news.next('late');
  await expect.poll(() => second, PATIENCE).toEqual(['early', 'token_expired']);
});

it('fails closed if the function throws or returns no headers, even for a public handler', async () => {
  const given = vi.fn();
  const { send, as, logs } = await start({ headers: given }, { options: { trustedProxies: 1 } });
  const { authorization } = await as('member');
  const results = [
    () => JSON.parse('{'),
    () => Promise.reject(new Error('private')),
    async () => ({ authorization }),
    ...[undefined, null, true, authorization, [authorization], new Map(), new Headers()].map(
      (value) => () => value,
    ),
    ...[1, {}, [[{}]], true].map((value) => () => ({ authorization, other: value })),
  ];
  for (const result of results) {
    given.mockImplementation(result);
    for (const pattern of [{ job: 'who' }, 'open']) {
      expect(await send(pattern)).toMatchObject({ statusCode: 500, code: 'internal_error' });
    }
  }
  expect(logs).toContain('error: TypeError: contexts.rpc.headers must not be async.');
  expect(logs.join()).not.toContain(authorization);
  given.mockReturnValue({ authorization: Buffer.from(authorization), absent: null });
  expect(await send({ job: 'who' })).toBe('member');
  // Without `ip`, a caller cannot choose the address under which it is counted.
  given.mockReturnValue({ 'x-forwarded-for': '192.0.2.1' });
  expect(await send('open')).toBe('open');
  given.mockReturnValue({ 'x-forwarded-for': '192.0.2.2' });
  expect(await send('open')).toMatchObject({ code: 'throttled' });
});

it('denies a handler that was added to the server by hand, and lists the others', async () => {
  const { app, send, as, service } = await start({ headers });
  service.serverInstance.addHandler('open', async () => 'by hand');
  expect(await send('open', await as('root'))).toMatchObject({ code: 'context_not_allowed' });
  const routes = app.get(RouteAudit).routes();
  expect(routes).toContainEqual(
    expect.objectContaining({ transport: 'rpc', method: 'message', path: '{"job":"who"}' }),
  );
});

it('holds a message until the application has started, for at most 30 seconds', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true });
  let held: unknown;
  const { logs } = await startApi('express', {
    options: { contexts: { rpc: { headers } } },
    controllers: [Jobs],
    async main(app) {
      const service: any = app.connectMicroservice(TCP);
      await app.startAllMicroservices();
      const { send } = tcpClient(service);
      const arrivals = vi.spyOn(service.serverInstance, 'handleMessage');
      const expired = send('open');
      await expect.poll(() => arrivals.mock.calls.length, PATIENCE).toBe(1);
      await vi.advanceTimersByTimeAsync(30_000);
      expect(await expired).toMatchObject({ statusCode: 503 });
      held = send('open');
      await expect.poll(() => arrivals.mock.calls.length, PATIENCE).toBe(2);
    },
  });
  expect(await held).toBe('open');
  expect(logs).toContainEqual(expect.stringContaining('`await app.init()` before'));
});

it("warns of a hybrid that skips the guard of main.ts, and enforces `rpc: 'deny'` there", async () => {
  @Controller()
  class Plain {
    @MessagePattern('job') job() {
      return 'done';
    }
  }
  const ask = async (contexts: any, inheritAppConfig = false) => {
    let service: any;
    const { logs } = await startApi('express', {
      options: { global: false, contexts },
      controllers: [Plain],
      async main(app) {
        app.useGlobalGuards(app.get(PipelineGuard));
        service = app.connectMicroservice(TCP, { inheritAppConfig });
        await app.startAllMicroservices();
      },
    });
    const reply = await tcpClient(service).send('job');
    return [reply.code ?? reply, logs.some((line) => line.includes('anyone can call them'))];
  };
  expect(await ask({})).toEqual(['done', true]);
  expect(await ask({}, true)).toEqual(['context_not_allowed', true]);
  expect(await ask({ rpc: 'deny' })).toEqual(['context_not_allowed', false]);
  expect(await ask({ rpc: { headers } })).toEqual(['not_authenticated', false]);
});

it('does not start on a release of Nest whose hybrid applications it cannot check', async () => {
  const registry = vi.spyOn(ModulesContainer.prototype as any, 'getRpcTargetRegistry', 'get');
  registry.mockReturnValue(undefined);
  const started = start({ headers }).finally(() => registry.mockRestore());
  await expect(started).rejects.toThrow('npm update @nestjs/core');
});

it.each([
  [{ rpc: 'gRPC' }, "contexts.rpc: must be 'grpc', { headers"],
  [{ rpc: headers }, "contexts.rpc: must be 'grpc', { headers"],
  [{ grpc: 'grpc' }, "Write `contexts: { rpc: 'grpc' }`"],
  [{ rpc: {} }, 'contexts.rpc.headers: is required'],
  [{ rpc: { headers: 'authorization' } }, 'contexts.rpc.headers: must be a function'],
  [{ rpc: { headers, address: headers } }, 'contexts.rpc.address: is not an option'],
  [{ ws: { headers } }, 'contexts.ws: is checked by its policies'],
  [{ http: { headers } }, 'contexts.http: is always checked'],
])('does not start with the contexts %j', async (contexts: any, message) => {
  await expect(startApi('express', { options: { contexts } })).rejects.toThrow(message);
});

describe("another package's type of context", () => {
  const Command = () => SetMetadata('bot:command', true);
  class Bot {
    @Command() plain(...args: unknown[]) {
      return args.length;
    }
    @Command() @Public() open() {
      return 'open';
    }
    @Command() @Permissions(IsAdminUser) @Throttle('1/min') admin() {
      return 'admin';
    }
    @Command() async who(@CurrentUser() user: any) {
      return user.username;
    }
    @Permissions(IsOwner) own(@CheckObject() check: ObjectCheck) {
      return check(1);
    }
  }

  async function startBot() {
    const bot = { headers: (context: ExecutionContext) => context.getArgByIndex(1) };
    const api = await startApi('express', { options: { contexts: { bot } }, providers: [Bot] });
    // Every call shares this argument, as the calls of a bot share its client.
    const shared = {};
    const call = async (
      method: string,
      name?: string,
      target: any = api.app.get(Bot),
      type = 'bot',
    ) => {
      const sent =
        name === 'nonsense' ? name : { authorization: name && `Bearer ${await api.tokenOf(name)}` };
      const [factory, none] = [{ exchangeKeyForValue: () => undefined }, undefined];
      return api.app
        .get(ExternalContextCreator)
        .create(
          target,
          target[method],
          method,
          '__routeArguments__',
          factory,
          none,
          none,
          none,
          type,
        )(shared, sent)
        .catch((error: any) => error.code ?? error.message);
    };
    return { ...api, call };
  }

  it('runs the pipeline for each call, with and without decorators', async () => {
    const { call } = await startBot();
    expect(await call('plain')).toBe('not_authenticated');
    expect(await call('plain', 'member')).toBe(2);
    expect(await call('open')).toBe('open');
    expect(await call('admin', 'member')).toBe('permission_denied');
    expect(await call('admin', 'staff')).toBe('admin');
    expect(await call('admin', 'staff')).toBe('throttled');
    expect(await call('own', 'member')).toBe(1);
    expect(await call('own', 'other')).toBe('permission_denied');
    const names = ['member', 'other', 'staff'];
    expect(await Promise.all(names.map((name) => call('who', name)))).toEqual(names);
  });

  it('fails closed for bad headers, an unlisted class and another type', async () => {
    class Unlisted {
      greet() {}
    }
    const { call } = await startBot();
    expect(await call('open', 'nonsense')).toContain('contexts.bot.headers must return');
    expect(await call('greet', 'root', new Unlisted())).toContain('No module lists Unlisted');
    expect(await call('open', 'root', undefined, 'other')).toBe('context_not_allowed');
  });

  it('lists the decorated methods, and warns of one that may be no handler', async () => {
    const { app, logs } = await startBot();
    const routes = app.get(RouteAudit).routes();
    expect(routes.filter((one) => one.transport === 'bot').map(({ path }) => path)).toEqual([
      'admin',
      'open',
      'own',
      'who',
    ]);
    expect(logs.filter((line) => line.includes('makes it a handler'))).toEqual([
      expect.stringContaining('Bot.own'),
    ]);
  });
});
