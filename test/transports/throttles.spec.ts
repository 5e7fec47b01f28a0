import type { ExecutionContext } from '@nestjs/common';
import { GqlExecutionContext, Query, ResolveField, Resolver } from '@nestjs/graphql';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import { type AuthRequest, RateThrottle, Throttle, ThrottleService } from 'nestjs-jwt-keys';
import { expect, it } from 'vitest';
import { graphql, LIBRARIES, startApi, startGateway } from './support.js';

it('counts a GraphQL query by its complexity, and a field only under the names that it lists', async () => {
  class ComplexityThrottle extends RateThrottle {
    readonly scope = 'complexity';
    override cost(_: AuthRequest, context: ExecutionContext) {
      return GqlExecutionContext.create(context).getInfo().fieldNodes[0].selectionSet.selections
        .length;
    }
  }
  @Resolver('Song')
  class SongsResolver {
    @Query('songs') songs() {
      return [{}, {}, {}, {}];
    }
    @ResolveField('title') title() {
      return 'title';
    }
    @ResolveField('lyrics') @Throttle({ burst: { limit: 3 } }) lyrics() {
      return 'lyrics';
    }
  }
  const typeDefs = 'type Song { title: String, lyrics: String } type Query { songs: [Song] }';
  const api = await startApi('express', {
    imports: [graphql({ typeDefs, fieldResolverEnhancers: ['guards'] })],
    providers: [SongsResolver],
    options: {
      permissions: [],
      throttles: [ComplexityThrottle],
      rates: { complexity: '3/min' },
      namedThrottles: { burst: { limit: 2, ttl: '1m', blockDuration: '1h' } },
    },
  });
  const ask = async (query: string) => (await api.post('/graphql', { json: { query } })).body;

  const [tooComplex] = (await ask('{ songs { a: title b: title c: title d: title } }')).errors;
  expect(tooComplex.extensions).toMatchObject({ statusCode: 429 });
  expect(tooComplex.extensions).not.toHaveProperty('retryAfter');
  expect((await ask('{ songs { title lyrics } }')).errors).toMatchObject([
    { path: ['songs', 3, 'lyrics'], extensions: { retryAfter: 3600 } },
  ]);
  expect((await ask('{ songs { title a: title } }')).errors).toMatchObject([
    { path: ['songs'], extensions: { retryAfter: 60 } },
  ]);
});

it.each(LIBRARIES)('counts a message by its data on %s, and unblocks its user', async (library) => {
  @WebSocketGateway()
  class BatchGateway {
    @SubscribeMessage('batch')
    @Throttle({ chat: { cost: (context) => context.switchToWs().getData().length } })
    batch() {
      return { event: 'reply', data: 'sent' };
    }
  }
  const api = await startGateway(library, 'express', {
    providers: [BatchGateway],
    options: { namedThrottles: { chat: { limit: 3, ttl: 1000, blockDuration: '1m' } } },
  });
  const member = await api.as('member');
  const send = async (size: number) => (await member.ask('batch', Array(size).fill(0))).data;
  expect(await send(4)).toEqual({
    status: 'error',
    cause: { pattern: 'batch' },
    code: 'throttled',
    statusCode: 429,
    message: 'Request was throttled.',
  });
  expect(await send(2)).toBe('sent');
  expect(await send(2)).toMatchObject({ code: 'throttled', retryAfter: 60 });
  await api.app.get(ThrottleService).reset('chat', api.users.named('member'));
  expect(await send(3)).toBe('sent');
});
