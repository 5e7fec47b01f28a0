import { Controller, Get, Module } from '@nestjs/common';
import { ExternalContextCreator, NestFactory } from '@nestjs/core';
import { ClientProxyFactory, EventPattern, MessagePattern, Transport } from '@nestjs/microservices';
import {
  CurrentUser,
  IsAdminUser,
  JwtKeysModule,
  PermissionDenied,
  Permissions,
  Public,
} from 'nestjs-jwt-keys';
import { firstValueFrom } from 'rxjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { newSecret } from '../support/fixtures.js';
import { PATIENCE, startApi } from './support.js';

const TCP = { transport: Transport.TCP, options: { host: '127.0.0.1', port: 0 } } as const;

@Controller()
class JobsController {
  readonly heard: unknown[] = [];

  @Get('jobs') list() {
    return [];
  }
  @MessagePattern({ job: 'who' }) who(@CurrentUser() user: unknown) {
    return { user };
  }
  @MessagePattern('refuse') refuse() {
    throw new PermissionDenied('No.', { reason: 'private' });
  }
  @EventPattern('done') done(data: unknown) {
    this.heard.push(data);
  }
}

async function start(kind: string, options: object) {
  let app: any;
  let service: any;
  let logs: string[] = [];
  if (kind === 'a microservice') {
    @Module({
      imports: [JwtKeysModule.forRoot({ keys: [{ secret: newSecret() }], ...options })],
      controllers: [JobsController],
    })
    class JobsModule {}
    const note = (level: string) => (line: unknown) => logs.push(`${level}: ${String(line)}`);
    const logger = {
      log: note('log'),
      warn: note('warn'),
      error: note('error'),
      debug: note('debug'),
    };
    app = service = await NestFactory.createMicroservice(JobsModule, {
      ...TCP,
      logger,
      abortOnError: false,
    });
    onTestFinished(() => service.close());
    await service.listen();
  } else {
    const api = await startApi('express', {
      options,
      controllers: [JobsController],
      main: async (hybrid) => {
        service = hybrid.connectMicroservice(TCP, { inheritAppConfig: kind.includes('inherits') });
        await hybrid.startAllMicroservices();
      },
    });
    ({ app, logs } = api);
    expect((await api.get('/jobs')).status).toBe(401);
  }
  const { port } = service.unwrap().address();
  const client = ClientProxyFactory.create({ ...TCP, options: { ...TCP.options, port } });
  onTestFinished(() => client.close());
  const send = (pattern: unknown, data = {}) =>
    firstValueFrom(client.send(pattern, data)).catch((error) => error);
  return { logs, send, client, heard: app.get(JobsController).heard };
}

describe.each(['a microservice', 'a hybrid that inherits its guards', 'a hybrid'])('%s', (kind) => {
  it('refuses every message, and names the option that admits it', async () => {
    const { send, client, heard, logs } = await start(kind, { debug: true });
    expect(logs).toContainEqual(
      expect.stringMatching(
        /^warn: Every message to JobsController\.who.*headers.*'allow'.*MCP tools/,
      ),
    );
    await firstValueFrom(client.emit('done', 1), { defaultValue: null });
    expect(await send({ job: 'who' })).toEqual({
      status: 'error',
      statusCode: 500,
      code: 'context_not_allowed',
      message: expect.stringContaining("contexts: { rpc: 'allow' }"),
    });
    const refusals = () =>
      logs
        .filter((line) => line.includes(' rejected: '))
        .map((line) => line.split(' ')[2])
        .sort((a, b) => a!.localeCompare(b!));
    await expect.poll(refusals, PATIENCE).toEqual(['JobsController.done', 'JobsController.who']);
    expect(heard).toEqual([]);
  });

  it("lets messages in with `rpc: 'allow'`, and takes no user from a payload", async () => {
    const { send, client, heard, logs } = await start(kind, { contexts: { rpc: 'allow' } });
    expect(logs).toContain(
      "log: Every 'rpc' handler runs without any check, because `contexts` allows it.",
    );
    expect(await send({ job: 'who' }, { user: { id: 4 } })).toEqual({ user: null });
    client.emit('done', 1);
    await expect.poll(() => heard, PATIENCE).toEqual([1]);
    // Without the application's filters, Nest knows no HttpException.
    expect(await send('refuse')).toMatchObject(
      kind === 'a hybrid'
        ? { status: 'error', message: 'Internal server error' }
        : { status: 'error', message: 'No.', code: 'permission_denied', statusCode: 403 },
    );
  });
});

it("says nothing at start-up about `rpc: 'deny'`, which still refuses", async () => {
  const { send, logs } = await start('a hybrid', { contexts: { rpc: 'deny' } });
  expect((await send({ job: 'who' })).code).toBe('context_not_allowed');
  expect(logs.filter((line) => line.startsWith('warn'))).toEqual([]);
});

it('does not start with a policy on a consumer, unless the consumer undoes it', async () => {
  @Controller()
  @Permissions(IsAdminUser)
  class Mixed {
    @MessagePattern('a') guarded() {}
    @MessagePattern('b') @Public() open() {}
  }
  const started = startApi('express', {
    options: { contexts: { rpc: 'allow' } },
    controllers: [Mixed],
  });
  await expect(started).rejects.toMatchObject({
    faults: [expect.stringContaining('Mixed.guarded: no guard will enforce @Permissions, because')],
  });
});

it("holds another library's kind of context to the same option", async () => {
  class Bot {
    greet() {
      return 'hello';
    }
    refuse() {
      throw new PermissionDenied();
    }
  }
  const call = async (method: 'greet' | 'refuse', contexts = {}) => {
    const { app } = await startApi('express', { options: { contexts }, providers: [Bot] });
    const [bot, none] = [app.get(Bot), undefined];
    return app
      .get(ExternalContextCreator)
      .create(bot, bot[method], method, none, none, none, none, none, 'bot')();
  };
  await expect(call('greet')).rejects.toMatchObject({ code: 'context_not_allowed' });
  expect(await call('greet', { bot: 'allow' })).toBe('hello');
  await expect(call('refuse', { bot: 'allow' })).rejects.toBeInstanceOf(PermissionDenied);
});
