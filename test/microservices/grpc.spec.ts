import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { status } from '@grpc/grpc-js';
import { applyDecorators, Controller, Module, UseGuards } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  Ctx,
  GrpcMethod,
  GrpcStreamCall,
  GrpcStreamMethod,
  MessagePattern,
  Payload,
  RpcException,
} from '@nestjs/microservices';
import {
  type AuthRequest,
  CheckObject,
  CurrentUser,
  HasGroup,
  JwtKeysModule,
  memoryStore,
  type ObjectCheck,
  PermissionDenied,
  Permissions,
  PipelineGuard,
  Public,
  RevocationService,
  RouteAudit,
  Throttle,
  VersionedResponse,
} from 'nestjs-jwt-keys';
import { concat, finalize, last, map, type Observable, of, Subject, tap } from 'rxjs';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { newSecret } from '../support/fixtures.js';
import { PATIENCE, startApi } from '../transports/support.js';
import { GRPC, grpcClient } from './grpc.js';
import { TCP, tcpClient } from './tcp.js';

const METHODS = ['Read', 'Follow', 'Upload', 'Chat', 'UploadCall', 'ChatCall'];
const STREAMS = METHODS.slice(1);

const Rule = {
  hasPermission({ headers }: AuthRequest) {
    if (headers['x-break']) throw new Error('private');
    return true;
  },
  hasObjectPermission: ({ headers }: AuthRequest, owner: unknown) => headers['x-owner'] !== owner,
};

type Kind = 'a hybrid' | 'a hybrid that inherits' | '@UseGuards in a hybrid' | 'a guard of main.ts';

async function start(
  kind: Kind,
  { options = {}, extra = applyDecorators(), stayOpen = false } = {},
) {
  const heard: string[] = [];
  const news = new Subject<{ text: string }>();
  const open = new Set<unknown>();
  const hear = (note: any) => void heard.push(note.id);

  @Controller()
  @Permissions(HasGroup('vip'), Rule)
  @(kind === '@UseGuards in a hybrid' ? UseGuards(PipelineGuard) : applyDecorators())
  @extra
  class Rooms {
    @GrpcMethod()
    async read(@Payload() note: any, @CurrentUser() user: any, @CheckObject() check: ObjectCheck) {
      await check('other');
      if (note.id === 'denied') throw new PermissionDenied('No \ud800.');
      if (note.id === 'own') throw new RpcException({ code: status.ABORTED, message: 'Own.' });
      hear(note);
      return { text: user.username };
    }
    @GrpcMethod()
    async follow(
      @Payload() note: any,
      @CurrentUser() user: any,
      @CheckObject() check: ObjectCheck,
    ) {
      await check('other');
      hear(note);
      open.add(note);
      return concat(of({ text: user.username }), stayOpen ? news : []).pipe(
        finalize(() => open.delete(note)),
      );
    }
    @GrpcStreamMethod()
    async upload(
      @Payload() notes: Observable<any>,
      @CurrentUser() user: any,
      @CheckObject() check: ObjectCheck,
    ) {
      await check('other');
      // It has no error callback, so an error in the stream would end the process.
      notes.subscribe(hear);
      return notes.pipe(
        last(),
        map(() => ({ text: user.username })),
      );
    }
    @GrpcStreamMethod()
    async chat(
      @Payload() notes: Observable<any>,
      @CurrentUser() user: any,
      @CheckObject() check: ObjectCheck,
    ) {
      await check('other');
      return notes.pipe(
        tap(hear),
        map(() => ({ text: user.username })),
      );
    }
    @GrpcStreamCall()
    async uploadCall(
      @Payload() call: any,
      @Ctx() respond: any,
      @CurrentUser() user: any,
      @CheckObject() check: ObjectCheck,
    ) {
      await check('other');
      call.on('data', hear).on('end', () => respond(null, { text: user.username }));
    }
    @GrpcStreamCall()
    async chatCall(
      @Payload() call: any,
      @CurrentUser() user: any,
      @CheckObject() check: ObjectCheck,
    ) {
      await check('other');
      news.subscribe((note) => call.write(note));
      call.on('data', hear).on('data', () => call.write({ text: user.username }));
      call.on('end', () => call.end());
    }
  }

  let service: any;
  const store = memoryStore();
  const api = await startApi('express', {
    options: { contexts: { rpc: 'grpc' }, global: kind.startsWith('a hybrid'), store, ...options },
    controllers: [Rooms],
    async main(app) {
      if (kind === 'a guard of main.ts') app.useGlobalGuards(app.get(PipelineGuard));
      service = app.connectMicroservice(GRPC, { inheritAppConfig: kind.includes('inherits') });
      await app.startAllMicroservices();
    },
  });
  const bearer = async (name: string) => ({ authorization: `Bearer ${await api.tokenOf(name)}` });
  return { ...api, store, heard, news, open, bearer, call: grpcClient(service) };
}

const summary = ({ code, trailers }: any) => `${status[code]} ${trailers['error-code']}`;

afterEach(() => void vi.useRealTimers());

it.for<Kind>(['a hybrid', '@UseGuards in a hybrid'])(
  "leaves a client's stream unread during a slow check, in %s",
  async (kind) => {
    const Slow = {
      async hasPermission({ raw }: any) {
        // Nest 11 drops the messages of a stream that it has read to the end before its handler runs.
        const grpcCall = raw.context.getArgByIndex(2);
        await vi.waitUntil(() => grpcCall.readableLength > 0 || grpcCall.readableEnded, PATIENCE);
        return !grpcCall.readableEnded;
      },
    };
    const { call, bearer, heard } = await start(kind, { options: { alwaysRequire: [Slow] } });
    for (const method of ['Upload', 'Chat']) {
      const { code, received } = await call(method, await bearer('member')).finish();
      expect([code, received]).toEqual([status.OK, ['member']]);
    }
    expect(heard).toEqual(['one', 'one']);
  },
);

describe.each<Kind>([
  'a hybrid',
  'a hybrid that inherits',
  '@UseGuards in a hybrid',
  'a guard of main.ts',
])('%s', (kind) => {
  it('checks every kind of call, and rejects it with a status of gRPC', async () => {
    const { call, bearer, heard, store, logs } = await start(kind);
    const [member, other] = [await bearer('member'), await bearer('other')];
    const expectAll = async (headers: Record<string, string>, expected: string) => {
      for (const method of METHODS) {
        const ending = await call(method, headers).finish();
        expect([method, summary(ending), ending.received]).toEqual([method, expected, []]);
        expect(ending.details).not.toContain('private');
      }
    };
    await expectAll({}, 'UNAUTHENTICATED not_authenticated');
    await expectAll({ authorization: 'Bearer a.b.c' }, 'UNAUTHENTICATED token_malformed');
    await expectAll(other, 'PERMISSION_DENIED permission_denied');
    await expectAll({ ...member, 'x-owner': 'other' }, 'PERMISSION_DENIED permission_denied');
    await expectAll({ ...member, 'x-break': '1' }, 'INTERNAL internal_error');
    expect(logs).toContain('error: Error: private');
    const outage = vi.spyOn(store, 'read').mockRejectedValue(new Error('down'));
    await expectAll(member, 'UNAVAILABLE store_unavailable');
    outage.mockRestore();
    expect(heard).toEqual([]);

    for (const method of METHODS) {
      const { code, received } = await call(method, member).finish();
      expect([method, code, received]).toEqual([method, status.OK, ['member']]);
    }
    expect(await call('Read', member, { id: 'own' }).finish()).toMatchObject({
      code: status.ABORTED,
      details: 'Own.',
    });
  });

  it('counts a call once, and says when to retry', async () => {
    const { call, bearer } = await start(kind, { extra: applyDecorators(Throttle('2/min')) });
    const member = await bearer('member');
    for (const method of METHODS) {
      expect((await call(method, member).finish()).code).toBe(status.OK);
      expect((await call(method, member).finish()).code).toBe(status.OK);
      expect(await call(method, member).finish()).toMatchObject({
        code: status.RESOURCE_EXHAUSTED,
        trailers: { 'error-code': 'throttled', 'retry-after': '60' },
      });
    }
  });

  it("gives a throttle's function the context of the call", async () => {
    const cost = (context: any) =>
      context.getType() === 'rpc' ? context.getArgs()[0].id.length : 1;
    const extra = applyDecorators(Throttle({ size: { limit: 5, ttl: '1m', cost } }));
    const { call, bearer } = await start(kind, { extra });
    const member = await bearer('member');
    expect((await call(METHODS[0]!, member).finish()).code).toBe(status.OK);
    expect((await call(METHODS[0]!, member).finish()).code).toBe(status.RESOURCE_EXHAUSTED);
  });

  it('ends at logout, and gives the handler no more messages', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true });
    const { app, call, bearer, heard, open } = await start(kind, { stayOpen: true });
    const [leaving, staying] = [await bearer('member'), await bearer('member')];
    const streams = STREAMS.map((method) => call(method, leaving));
    const kept = call('Chat', staying);
    await expect.poll(() => heard.length, PATIENCE).toBe(STREAMS.length + 1);
    await app.get(RevocationService).logout(leaving.authorization.slice(7));
    await vi.advanceTimersByTimeAsync(60_000);
    for (const stream of streams.slice(1)) stream.call.write({ id: 'late' });
    for (const { ended } of streams) {
      expect(summary(await ended)).toBe('UNAUTHENTICATED token_revoked');
    }
    await expect.poll(() => open.size, PATIENCE).toBe(0);
    kept.call.write({ id: 'two' });
    expect(await kept.finish()).toMatchObject({ code: status.OK, received: ['member', 'member'] });
    expect(heard).not.toContain('late');
  });
});

it('passes no message in either direction from the moment that the token expires', async () => {
  const { call, bearer, heard, news, clock } = await start('a hybrid', { stayOpen: true });
  const member = await bearer('member');
  const [follow, ...senders] = STREAMS.map((method) => call(method, member));
  await expect.poll(() => heard.length, PATIENCE).toBe(STREAMS.length);
  clock.advance(86_400);
  news.next({ text: 'late' });
  for (const sender of senders) sender.call.write({ id: 'late' });
  for (const { ended, received } of [follow!, ...senders]) {
    expect(summary(await ended)).toBe('UNAUTHENTICATED token_expired');
    expect(received).not.toContain('late');
  }
  expect(heard).not.toContain('late');
});

it('ends an idle stream at expiry, and checks no call that has ended', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true });
  const options = { jwt: { expiresIn: 10 } };
  const { call, bearer, heard, open, clock, lookups } = await start('a hybrid', {
    options,
    stayOpen: true,
  });
  const member = await bearer('member');
  for (const method of METHODS.filter((one) => one !== 'Follow')) {
    await call(method, member).finish();
  }
  const cancelled = call('Follow', member);
  await expect.poll(() => open.size, PATIENCE).toBe(1);
  cancelled.call.cancel();
  await expect.poll(() => open.size, PATIENCE).toBe(0);
  lookups.mockClear();
  await vi.advanceTimersByTimeAsync(60_000);
  expect(lookups).not.toHaveBeenCalled();

  const idle = call('Upload', member, { id: 'idle' });
  await expect.poll(() => heard, PATIENCE).toContain('idle');
  clock.advance(11);
  await vi.advanceTimersByTimeAsync(11_000);
  expect(summary(await idle.ended)).toBe('UNAUTHENTICATED token_expired');
});

it('formats an error that the handler throws, if the application has the global filter', async () => {
  const { call, bearer } = await start('a hybrid that inherits');
  const ending = await call('Read', await bearer('member'), { id: 'denied' }).finish();
  expect([summary(ending), ending.details]).toEqual([
    'PERMISSION_DENIED permission_denied',
    'No \ufffd.',
  ]);
});

it("gives policies and events the peer's address, the metadata and the request", async () => {
  const seen: any[] = [];
  const Spy = { hasPermission: (request: AuthRequest) => seen.push(request) > 0 };
  const options = { alwaysRequire: [Spy], trustedProxies: ['127.0.0.1'] };
  const { call, bearer } = await start('a hybrid that inherits', { options });
  const events: unknown[] = [];
  const listen = (event: unknown) => void events.push(event);
  subscribe('nestjs-jwt-keys:decision', listen);
  onTestFinished(() => void unsubscribe('nestjs-jwt-keys:decision', listen));
  const binary: any = { 'trace-bin': Buffer.from('hi') };
  await call('Read', { ...(await bearer('member')), ...binary }).finish();
  await call('Read', { 'x-forwarded-for': '203.0.113.9' }).finish();
  const { transport, isSafe, params, headers } = seen[0];
  expect([transport, isSafe, params, headers['trace-bin']]).toEqual([
    'grpc',
    false,
    { id: 'one' },
    'aGk=',
  ]);
  expect(events).toMatchObject([
    { allowed: true, transport: 'grpc', route: 'Rooms.read', userId: '1', ip: '127.0.0.1' },
    { allowed: false, transport: 'grpc', code: 'not_authenticated', ip: '203.0.113.9' },
  ]);
});

it('reads the version from the metadata, and runs the checks in `runInContext`', async () => {
  const runInContext = vi.fn((_, run) => run());
  const { call, bearer } = await start('a hybrid', {
    options: {
      runInContext,
      versioning: { scheme: 'header', allowed: ['v1', 'v2'], default: 'v2' },
    },
    extra: applyDecorators(VersionedResponse({ v1: () => ({ text: 'old' }) })),
  });
  const member = await bearer('member');
  const read = (version: string) => call('Read', { ...member, version }).finish();
  expect((await read('v1')).received).toEqual(['old']);
  expect(runInContext).toHaveBeenCalledOnce();
  expect((await read('v2')).received).toEqual(['member']);
  expect(summary(await read('v3'))).toBe('NOT_FOUND invalid_version');
});

@Controller()
class Mixed {
  @GrpcMethod('Rooms') read(note: any, metadata: any, call: any, more: unknown) {
    return { text: [note.id, metadata.get('x-a'), call.getPath(), more].join() };
  }
  @GrpcStreamMethod('Rooms') @Public() upload(notes: Observable<unknown>) {
    return notes.pipe(map(() => ({ text: 'open' })));
  }
  @MessagePattern('job') job() {
    return 'done';
  }
}

async function startMixed(rpc: any) {
  const services: any[] = [];
  const api = await startApi('fastify', {
    options: { contexts: { rpc } },
    controllers: [Mixed],
    async main(app) {
      services.push(app.connectMicroservice(GRPC), app.connectMicroservice(TCP));
      await app.startAllMicroservices();
    },
  });
  const authorization = `Bearer ${await api.tokenOf('member')}`;
  return { ...api, authorization, call: grpcClient(services[0]), ...tcpClient(services[1]) };
}

it("keeps other microservices denied under `rpc: 'grpc'`, and lists the gRPC methods", async () => {
  const { app, call, send, logs, authorization } = await startMixed('grpc');
  expect((await call('Read', { authorization, 'x-a': 'b' }).finish()).received).toEqual([
    'one,b,/rooms.Rooms/Read,',
  ]);
  expect((await call('Upload').finish()).received).toEqual(['open']);
  expect(await send('job', { authorization })).toMatchObject({ code: 'context_not_allowed' });
  expect(logs).toContainEqual(expect.stringMatching(/^warn: Every message to Mixed.job will be/));
  const routes = app.get(RouteAudit).routes();
  expect(
    routes
      .filter(({ transport }) => transport !== 'http')
      .map((one) => [one.transport, one.method, one.path, one.anonymous, ...one.flags].join(' ')),
  ).toEqual(['grpc call Rooms/Read refused', 'grpc call Rooms/Upload admitted anyone-may-write']);
});

it('checks gRPC calls by their metadata beside a `headers` function', async () => {
  const headers = vi.fn((context) => context.switchToRpc().getData());
  const { call, send, authorization } = await startMixed({ headers });
  expect((await call('Read', { authorization }).finish()).code).toBe(status.OK);
  expect((await call('Read').finish()).code).toBe(status.UNAUTHENTICATED);
  expect(headers).not.toHaveBeenCalled();
  expect(await send('job', { authorization })).toBe('done');
});

it('checks an application that is only a gRPC microservice', async () => {
  @Module({
    imports: [
      JwtKeysModule.forRoot({ keys: [{ secret: newSecret() }], contexts: { rpc: 'grpc' } }),
    ],
    controllers: [Mixed],
  })
  class AppModule {}
  const service = await NestFactory.createMicroservice(AppModule, {
    ...GRPC,
    logger: false,
    abortOnError: false,
  });
  onTestFinished(() => service.close());
  await service.listen();
  const call = grpcClient(service);
  expect((await call('Read').finish()).code).toBe(status.UNAUTHENTICATED);
  expect((await call('Upload').finish()).received).toEqual(['open']);
});
