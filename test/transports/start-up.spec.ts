import { Controller, Get, Injectable, UseGuards } from '@nestjs/common';
import { Mutation, Query, ResolveField, Resolver, Subscription } from '@nestjs/graphql';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import {
  CheckObject,
  CurrentUser,
  IsAdminUser,
  Permissions,
  PipelineGuard,
  Public,
  Throttle,
  Version,
  VersionedResponse,
} from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { TransportHandlers } from '../../libs/jwt-keys/src/transports/transport-handlers.js';
import { graphql, startApi, startGateway } from './support.js';

const typeDefs = `
  type Song { a: String, b: String }
  type Query { song: Song }
  type Mutation { add: String }
  type Subscription { added: String }`;

async function faultsOf(setup: Parameters<typeof startApi>[1]) {
  const error = await startApi('express', setup).then(
    () => ({ faults: [] }),
    (thrown) => thrown,
  );
  if (!error.faults) throw error;
  return error.faults as string[];
}

const saying = (...texts: string[]) => texts.map((text) => expect.stringContaining(text));

describe('start-up', () => {
  it('lists the handlers of resolvers and gateways', async () => {
    @Resolver('Song')
    class Songs {
      @Query('song') find() {}
      @Mutation() add() {}
      @Subscription() added() {}
      @ResolveField() a() {}
      helper() {}
    }
    @WebSocketGateway({ namespace: 'chat' })
    class Chat {
      @SubscribeMessage('say') speak() {}
    }
    const { app } = await startApi('express', {
      imports: [graphql({ typeDefs })],
      providers: [Songs, Chat],
    });
    const rows = app
      .get(TransportHandlers)
      .all.map(({ route, transport, kind, name, isSafe }) =>
        [route.name, transport, kind, name, isSafe, route.plan.enforced > 0].join(' '),
      );
    expect(rows).toEqual([
      'Songs.find graphql query song true true',
      'Songs.add graphql mutation add false true',
      'Songs.added graphql subscription added true true',
      'Songs.a graphql field Song.a true false',
      'Chat.handleConnection ws connection chat true true',
      'Chat.speak ws message say false true',
    ]);
  });

  it('stops for a policy on a field resolver that Nest would not guard', async () => {
    @Resolver('Song')
    @Permissions(IsAdminUser)
    class ByClass {
      @ResolveField() a() {}
      @ResolveField() @Public() b() {}
    }
    @Resolver('Song')
    class ByMethod {
      @ResolveField() a(@CheckObject() _check: unknown) {}
      @ResolveField() @UseGuards(PipelineGuard) b() {}
    }
    const imports = [graphql({ typeDefs })];
    expect(await faultsOf({ imports, providers: [ByClass] })).toEqual([
      expect.stringMatching(
        /^ByClass\.a: no guard will enforce @Permissions.*fieldResolverEnhancers/,
      ),
    ]);
    expect(await faultsOf({ imports, providers: [ByMethod] })).toEqual(
      saying('ByMethod.a: no guard will enforce @CheckObject', 'ByMethod.b: Nest runs no guard'),
    );
    const guarded = [graphql({ typeDefs, fieldResolverEnhancers: ['guards'] })];
    expect(await faultsOf({ imports: guarded, providers: [ByClass] })).toEqual([]);
  });

  it('stops for versions that a resolver cannot have, and for a shared context', async () => {
    @Resolver('Song')
    class Songs {
      @Query() @Version('v1') song() {}
      @Subscription() @VersionedResponse({ v1: () => 1 }) added() {}
    }
    const options = { versioning: { scheme: 'path', allowed: ['v1'] } } as const;
    expect(
      await faultsOf({
        options,
        imports: [graphql({ typeDefs, context: {} })],
        providers: [Songs],
      }),
    ).toEqual(
      saying(
        'Songs.song: @Version needs',
        'Songs.added: @VersionedResponse would not',
        'one object for all',
      ),
    );
  });

  it('refuses a context that was already given to another request', async () => {
    @Resolver()
    class Greeting {
      @Query(() => String) hello(@CurrentUser() user: any) {
        return user.username;
      }
      @Query(() => String) @Permissions({ hasObjectPermission: () => false }) note() {
        return '';
      }
    }
    const shared = {};
    const app = await startApi('fastify', {
      imports: [graphql({ context: () => shared })],
      providers: [Greeting],
    });
    const json = { query: '{ hello }' };
    const first = await app.post('/graphql', { json, token: await app.tokenOf('member') });
    expect(first.body).toEqual({ data: { hello: 'member' } });
    const second = await app.post('/graphql', { json });
    expect(second.body).toEqual({
      errors: [expect.objectContaining({ message: expect.stringContaining('a new object') })],
    });
    expect(app.logs).toContainEqual(
      expect.stringContaining('warn: Greeting.note has an object rule'),
    );
  });

  it('stops for policies on what is no handler', async () => {
    @Injectable()
    class Reports {
      @Permissions(IsAdminUser) build() {}
      @Public() harmless() {}
    }
    @Injectable()
    @Throttle('1/min')
    class Mailer {}
    @Controller()
    class Pages {
      @Get() home() {}
      @Throttle('1/min') forgotten() {}
    }
    @WebSocketGateway()
    class Chat {
      handleConnection(@CurrentUser() _user: unknown) {}
      @Permissions(IsAdminUser) handleDisconnect() {}
    }
    expect(await faultsOf({ providers: [Reports, Mailer, Chat], controllers: [Pages] })).toEqual(
      saying(
        'Chat.handleConnection: Nest does not run parameter decorators',
        'Reports.build: no guard will enforce @Permissions',
        'Mailer: no guard will enforce @Throttle',
        'Chat.handleDisconnect: no guard will enforce @Permissions',
        'Pages.forgotten: no guard will enforce @Throttle',
      ),
    );
  });

  it('stops for policies in a context that is let in unchecked, or that has no guard', async () => {
    @Resolver()
    class Songs {
      @Query() @Permissions(IsAdminUser) song() {}
    }
    @WebSocketGateway()
    @Permissions(IsAdminUser)
    class Chat {}
    const setup = { imports: [graphql({ typeDefs })], providers: [Songs, Chat] };
    expect(
      await faultsOf({ ...setup, options: { contexts: { graphql: 'allow', ws: 'allow' } } }),
    ).toEqual(saying('turns off all checks for resolvers', 'turns off all checks for gateways'));
    expect(await faultsOf({ ...setup, options: { global: false } })).toEqual(
      saying('Songs.song: no guard', 'Chat.handleConnection: no guard'),
    );
    expect(await faultsOf({ options: { contexts: { ws: 'deny' } } })).toEqual(
      saying('contexts.ws'),
    );
  });

  it('stops for a socket server whose handshakes would go unchecked', async () => {
    @WebSocketGateway({ connectionStateRecovery: {} })
    class Recovering {}
    expect(await faultsOf({ providers: [Recovering] })).toEqual(saying('skipMiddlewares: false'));

    @WebSocketGateway()
    class Chat {}
    const adapter = {
      create: () => ({}),
      bindClientConnect() {},
      bindMessageHandlers() {},
      close() {},
      dispose() {},
    };
    const setup = { providers: [Chat], main: (app: any) => app.useWebSocketAdapter(adapter) };
    expect(await faultsOf(setup)).toEqual(saying('neither socket.io nor ws'));
    expect(await faultsOf({ ...setup, options: { contexts: { ws: 'allow' } } })).toEqual([]);
  });

  it('warns of a gateway that guards its messages and not its handshake', async () => {
    @WebSocketGateway()
    class Chat {
      @SubscribeMessage('me')
      @UseGuards(PipelineGuard)
      me(@CurrentUser() user: any) {
        return { event: 'me', data: user.username };
      }
    }
    const api = await startGateway('ws', 'express', {
      options: { global: false },
      providers: [Chat],
    });
    expect(api.logs).toContainEqual(expect.stringMatching(/^warn: Anyone can connect to Chat/));
    expect((await (await api.connect()).ask('me')).data.code).toBe('not_authenticated');
    expect((await (await api.as('member')).ask('me')).data).toBe('member');
  });
});
