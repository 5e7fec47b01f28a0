import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { Controller, Post } from '@nestjs/common';
import { type AuthRequest, RateThrottle, Throttle, UserRateThrottle } from 'nestjs-jwt-keys';
import { describe, expect, it, onTestFinished } from 'vitest';
import { type Adapter, ADAPTERS } from '../support/app.js';
import { recipe } from './recipes.js';
import { startWith } from './support.js';

const BatchThrottle = recipe('BatchThrottle');

async function startBatches(adapter: Adapter, throttles: any[], options: object = {}) {
  @Controller()
  class MessagesController {
    @Post('messages') @Throttle(...throttles) send() {}
  }
  const app = await startWith(
    adapter,
    { rates: { messages: '10/min' }, ...options },
    { controllers: [MessagesController] },
  );
  const send = (size: number) => app.post('/messages', { json: Array(size).fill('hello') });
  return { ...app, send };
}

describe.each(ADAPTERS)('cost on %s', (adapter) => {
  it('counts a batch by its size, and waits until the whole batch fits', async () => {
    const { send, clock } = await startBatches(adapter, [BatchThrottle]);
    expect((await send(0)).headers.ratelimit).toBe('"messages";r=9;t=60');
    clock.advance(10);
    expect((await send(6)).headers.ratelimit).toBe('"messages";r=3;t=50');
    expect(await send(5)).toMatchObject({ status: 429, headers: { 'retry-after': '60' } });
    expect(await send(4)).toMatchObject({ status: 429, headers: { 'retry-after': '50' } });
    clock.advance(50);
    const statuses = (await Promise.all([4, 4, 4].map(send))).map(({ status }) => status);
    expect(statuses.toSorted((a, b) => a - b)).toEqual([201, 429, 429]);
  });

  it('promises no retry for a cost above the limit, counts nothing and blocks nobody', async () => {
    const events: unknown[] = [];
    const record = (event: unknown) => events.push(event);
    subscribe('nestjs-jwt-keys:decision', record);
    onTestFinished(() => void unsubscribe('nestjs-jwt-keys:decision', record));
    const other = { limit: 12, ttl: '1h', blockDuration: '1d', cost: sizeOfBatch };
    const { send } = await startBatches(adapter, [{ other }, BatchThrottle], {
      rateLimitHeaders: ['RateLimit', 'X-RateLimit'],
    });
    await send(2);
    const { status, headers, body } = await send(11);
    expect([status, body.message]).toEqual([429, 'Request was throttled.']);
    expect(headers.ratelimit).toBe('"other";r=10, "messages";r=8');
    expect([headers['retry-after'], headers['x-ratelimit-reset']]).toEqual([undefined, undefined]);
    expect(events.at(-1)).toMatchObject({
      code: 'throttled',
      policy: 'BatchThrottle(messages: 10/min, cost per request)',
      reason: expect.stringContaining('allows 10, and the request costs 11'),
    });
    expect((await send(8)).status).toBe(201);
  });
});

function sizeOfBatch(_: unknown, { raw }: AuthRequest) {
  return (raw as any).body.length;
}

it('responds 500 to a cost that is not a positive whole number, and counts nothing', async () => {
  let cost: unknown;
  class OddThrottle extends RateThrottle {
    readonly scope = 'messages';
    override cost = async () => cost as number;
  }
  const { send, logs } = await startBatches('express', ['10/min', OddThrottle]);
  for (cost of [0, -1, 1.5, NaN, Infinity, 2 ** 53, '2', 2n, null, undefined, true, [2]]) {
    expect((await send(1)).status, String(cost)).toBe(500);
  }
  expect(logs.join()).toContain('.cost() must be a whole number above 0');
  cost = 2;
  expect((await send(1)).headers.ratelimit).toBe('"10/min";r=9;t=60, "messages";r=8;t=60');
});

it('takes the higher cost and the block of two throttles that share a count', async () => {
  class BlockingThrottle extends UserRateThrottle {
    override readonly scope = 'messages';
    override readonly blockDuration = '15m';
  }
  const { send, clock } = await startBatches('express', [BlockingThrottle, BatchThrottle]);
  expect((await send(8)).headers.ratelimit).toBe('"messages";r=2;t=60');
  expect((await send(3)).headers['retry-after']).toBe('900');
  clock.advance(899);
  expect(await send(1)).toMatchObject({ status: 429, headers: { 'retry-after': '1' } });
  clock.advance(1);
  expect((await send(10)).status).toBe(201);
});

it('reports a blockDuration or a cost that cannot be used, at start-up', async () => {
  const having = (fields: object) => [Object.assign(new BatchThrottle(), fields)];
  await expect(startBatches('express', having({ blockDuration: -1 }))).rejects.toThrow(
    'BatchThrottle.blockDuration must be a whole number of milliseconds',
  );
  const { logs, send } = await startBatches('express', having({ cost: 5 }));
  expect(logs.join()).toContain('warn: BatchThrottle.cost is not a method');
  expect((await send(3)).headers.ratelimit).toBe('"messages";r=9;t=60');
});
