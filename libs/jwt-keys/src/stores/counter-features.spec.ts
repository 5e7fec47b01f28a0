import { Logger } from '@nestjs/common';
import { afterEach, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { OptionReader } from '../options/option-reader.js';
import { memoryStore } from './memory/memory-store.js';
import { readStoreOptions } from './store-options.js';
import type { CounterFeature } from './store.js';
import { Stores } from './stores.js';

const PLAIN = { key: 'k', limit: 5, windowMs: 60_000 };
const COSTLY = { ...PLAIN, cost: 3 };
const BLOCKING = { ...COSTLY, blockMs: 600_000 };
const FEATURES: CounterFeature[] = ['cost', 'block', 'reset'];
const UNAVAILABLE = { code: 'store_unavailable' };

async function open(options: object) {
  const stores = await Stores.open(readStoreOptions(new OptionReader(options)), Date.now);
  onTestFinished(() => stores.close());
  return stores;
}

/** A store with every feature that responds with promises, and can be made to fail or to hang. */
function remote() {
  const inner = memoryStore();
  const link = { state: 'up' as 'up' | 'failing' | 'frozen' };
  const store: any = { counterFeatures: FEATURES };
  for (const name of ['open', 'hit', 'peek', 'refund', 'resetWindows'] as const) {
    store[name] = async (...values: unknown[]) => {
      if (link.state === 'failing') throw new Error('no route');
      if (link.state === 'frozen') await new Promise(() => {});
      return (inner as any)[name](...values);
    };
  }
  return { store, link };
}

beforeEach(() => {
  vi.useFakeTimers();
  vi.spyOn(Logger.prototype, 'error').mockImplementation(() => {});
  vi.spyOn(Logger.prototype, 'log').mockImplementation(() => {});
});
afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

describe.each([
  ['no store', () => ({})],
  ['a store', () => ({ throttleStore: remote().store })],
])('with %s', (_, options) => {
  it.each([false, true])('reads and resets a count, after resetCounters: %s', async (isReset) => {
    const stores = await open(options());
    const { counters } = stores;
    if (isReset) stores.resetCounters();
    expect(FEATURES.filter((feature) => counters.whyUnsupported(feature))).toEqual([]);
    await counters.hit([BLOCKING]);
    expect(await counters.usage([BLOCKING])).toEqual([{ limit: 5, remaining: 2, resetMs: 60_000 }]);
    await counters.hit([BLOCKING]);
    expect(await counters.usage([BLOCKING])).toEqual([
      { limit: 5, remaining: 0, resetMs: 600_000 },
    ]);
    await counters.reset([PLAIN]);
    expect(await counters.usage([BLOCKING])).toEqual([{ limit: 5, remaining: 5, resetMs: 0 }]);
    await counters.reset([]);
    expect(await counters.usage([])).toEqual([]);
  });
});

describe('a store that lists no features', () => {
  it('serves plain hits and usage, and is never sent a cost, a block or a reset', async () => {
    const inner = memoryStore();
    const hit = vi.fn(inner.hit.bind(inner));
    const { counters } = await open({ throttleStore: { ...inner, hit } });
    expect(() => counters.hit([PLAIN, { ...COSTLY, key: 'other' }])).toThrow("throttle's cost");
    expect(() => counters.peek([{ ...PLAIN, blockMs: 1 }])).toThrow('blockDuration');
    await expect(counters.usage([BLOCKING])).rejects.toThrow('blockDuration');
    await expect(counters.reset([PLAIN])).rejects.toThrow('resetWindows()');
    expect(hit).not.toHaveBeenCalled();
    await counters.hit([{ ...PLAIN, cost: 1, blockMs: 0 }]);
    expect(await counters.usage([COSTLY])).toMatchObject([{ remaining: 4 }]);
  });

  it('lacks reset without resetWindows, whatever it lists', async () => {
    const throttleStore = { ...remote().store, resetWindows: undefined };
    const { counters } = await open({ throttleStore });
    expect(FEATURES.filter((feature) => counters.whyUnsupported(feature))).toEqual(['reset']);
  });

  it('is noticed when it opens after an outage, and is not replaced by a local count', async () => {
    const { store, link } = remote();
    link.state = 'failing';
    const { counters } = await open({ throttleStore: store });
    expect((await counters.hit([COSTLY])).allowed).toBe(true);
    Object.assign(store, { counterFeatures: [], counterFeatureAdvice: () => 'Run the upgrade.' });
    link.state = 'up';
    await vi.advanceTimersByTimeAsync(2000);
    expect(() => counters.hit([COSTLY])).toThrow('Run the upgrade.');
  });
});

describe('in an outage', () => {
  describe.each(['failing', 'frozen'] as const)('of a %s store', (state) => {
    it.each(['local', 'allow', 'deny'])("usage and reset reject under '%s'", async (mode) => {
      const { store, link } = remote();
      const { counters } = await open({ throttleStore: store, throttleOutage: mode });
      await counters.hit([COSTLY]);
      link.state = state;
      const calls = Promise.allSettled([counters.usage([PLAIN]), counters.reset([PLAIN])]);
      await vi.advanceTimersByTimeAsync(2000);
      expect(await calls).toMatchObject([{ reason: UNAVAILABLE }, { reason: UNAVAILABLE }]);
      await expect(counters.reset([PLAIN])).rejects.toMatchObject(UNAVAILABLE);
      link.state = 'up';
      await vi.advanceTimersByTimeAsync(3000);
      expect(await counters.usage([PLAIN])).toMatchObject([{ remaining: 2 }]);
    });
  });

  it("'local' counts costs and blocks, until a reset that reaches the store", async () => {
    const { store, link } = remote();
    const { counters } = await open({ throttleStore: store });
    link.state = 'failing';
    expect((await counters.hit([BLOCKING])).windows[0]!.remaining).toBe(2);
    expect((await counters.hit([BLOCKING])).windows[0]!.resetMs).toBe(600_000);
    await expect(counters.reset([PLAIN])).rejects.toMatchObject(UNAVAILABLE);
    expect((await counters.hit([BLOCKING])).allowed).toBe(false);
    link.state = 'up';
    await counters.reset([PLAIN]);
    link.state = 'failing';
    expect((await counters.hit([BLOCKING])).allowed).toBe(true);
  });

  it("'allow' denies only a cost above the limit", async () => {
    const { store, link } = remote();
    const { counters } = await open({ throttleStore: store, throttleOutage: 'allow' });
    link.state = 'failing';
    for (const cost of [5, 5, 6, 5]) {
      expect((await counters.hit([{ ...BLOCKING, cost }])).allowed).toBe(cost === 5);
    }
  });
});

describe('blocks in memory', () => {
  const block = (store: ReturnType<typeof memoryStore>, key: string) => {
    for (let hit = 0; hit < 2; hit++) store.hit([{ ...BLOCKING, key }]);
  };

  it('end on the millisecond', () => {
    const store = memoryStore();
    block(store, 'k');
    vi.advanceTimersByTime(599_999);
    expect(store.hit([BLOCKING]).windows).toEqual([{ remaining: 0, resetMs: 1 }]);
    vi.advanceTimersByTime(1);
    expect(store.hit([BLOCKING]).allowed).toBe(true);
    expect(store.peek([BLOCKING]).windows[0]!.remaining).toBe(2);
  });

  it('survive a flood of new keys, and are capped at maxKeys themselves', () => {
    const store = memoryStore({ maxKeys: 3 });
    block(store, 'k');
    for (let id = 0; id < 10; id++) store.hit([{ ...BLOCKING, key: `flood${id}` }]);
    expect(store.peek([BLOCKING]).allowed).toBe(false);
    for (let id = 0; id < 3; id++) block(store, `blocked${id}`);
    expect(store.peek([BLOCKING]).allowed).toBe(true);
  });

  it('end with clearCounters', () => {
    const store = memoryStore();
    block(store, 'k');
    store.clearCounters();
    expect(store.hit([BLOCKING]).allowed).toBe(true);
  });
});
