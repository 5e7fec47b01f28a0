import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { storeContract } from '../contract/index.js';
import type { RateWindow, Tally } from '../store.js';
import { memoryStore, type MemoryStoreOptions } from './memory-store.js';

function setUp(options?: MemoryStoreOptions) {
  const clock = { time: 1_800_000_000_000 };
  const store = memoryStore(options);
  store.open({ clock: () => clock.time });
  const hit = (key: string, limit = 1, windowMs = 60_000) => store.hit([{ key, limit, windowMs }]);
  return { store, clock, hit };
}

function heapUsed() {
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
  return process.memoryUsage().heapUsed;
}

describe('the store contract', () => {
  for (const { name, run } of storeContract(() => memoryStore())) it.concurrent(name, run);
});

describe('counters', () => {
  it('frees a hit exactly one window later', () => {
    const { clock, hit } = setUp();
    hit('k');
    clock.time += 59_999;
    expect(hit('k')).toMatchObject({ allowed: false, windows: [{ remaining: 0, resetMs: 1 }] });
    clock.time += 1;
    expect(hit('k').allowed).toBe(true);
  });

  it('never admits more than the limit in any interval, and admits a retry after resetMs', () => {
    const step = fc.record({
      gap: fc.oneof(fc.constant(0), fc.nat(40), fc.nat(300)),
      limits: fc.array(fc.integer({ min: 1, max: 8 }), { minLength: 3, maxLength: 3 }),
      keys: fc.shuffledSubarray([0, 1, 2], { minLength: 1 }),
      next: fc.constantFrom('nothing', 'nothing', 'retry', 'refund'),
    });
    const property = fc.property(fc.array(step, { maxLength: 120, size: 'max' }), (steps) => {
      const { store, clock } = setUp();
      const admitted: { tally: Tally; windows: RateWindow[] }[] = [];
      for (const { gap, limits, keys, next } of steps) {
        clock.time += gap;
        const windows = keys.map((id) => ({
          key: `k${id}`,
          limit: limits[id]!,
          windowMs: id ? 250 : 100,
        }));
        const hit = () => {
          const live = ({ key, windowMs }: RateWindow) =>
            admitted
              .filter((one) => one.windows.some((window) => window.key === key))
              .map(({ tally }) => tally.at + windowMs - clock.time)
              .filter((left) => left > 0);
          const tally = store.hit(windows);
          expect(tally.allowed).toBe(windows.every((one) => live(one).length < one.limit));
          if (tally.allowed) admitted.push({ tally, windows });
          expect(tally.windows).toEqual(
            windows.map((one) => ({
              remaining: Math.max(0, one.limit - live(one).length),
              resetMs: live(one)[Math.max(0, live(one).length - one.limit)] ?? 0,
            })),
          );
          return tally;
        };
        const tally = hit();
        if (next === 'retry' && !tally.allowed) {
          clock.time += Math.max(...tally.windows.map((one) => (one.remaining ? 0 : one.resetMs)));
          expect(hit().allowed).toBe(true);
        } else if (next === 'refund') {
          const [taken] = admitted.splice(-1 - (gap % Math.min(4, admitted.length)), 1);
          store.refund(taken!.windows, taken!.tally);
        }
      }
    });
    fc.assert(property, { seed: 3, numRuns: 150 });
  });

  it('above a limit of 1,000 never frees early, and at most 1% of the window late', () => {
    const burst = fc.tuple(fc.nat(1500), fc.integer({ min: 1, max: 600 }));
    const property = fc.property(fc.array(burst, { minLength: 30, maxLength: 60 }), (bursts) => {
      const { clock, hit } = setUp();
      const admitted: number[] = [];
      const since = (ms: number) => admitted.filter((at) => at > clock.time - ms).length;
      for (const [gap, size] of bursts) {
        let tally!: Tally;
        clock.time += gap;
        for (let sent = 0; sent < size; sent++) {
          clock.time += sent % 2;
          tally = hit('k', 1500, 10_000);
          if (tally.allowed) admitted.push(clock.time);
        }
        const held = 1500 - tally.windows[0]!.remaining;
        expect(held).toBeGreaterThanOrEqual(since(10_000));
        expect(held).toBeLessThanOrEqual(since(10_100));
        if (tally.allowed) continue;
        clock.time += tally.windows[0]!.resetMs;
        expect(hit('k', 1500, 10_000).allowed).toBe(true);
        admitted.push(clock.time);
      }
    });
    fc.assert(property, { seed: 3, numRuns: 30 });
  });

  it('frees nothing when the clock steps back, nor when it returns', () => {
    const { clock, hit } = setUp();
    hit('k', 2);
    clock.time -= 3_600_000;
    expect([hit('k', 2).allowed, hit('k', 2).allowed]).toEqual([true, false]);
    clock.time += 3_600_000 + 59_999;
    expect(hit('k', 2).allowed).toBe(false);
    clock.time += 1;
    expect(hit('k', 2).windows[0]!.remaining).toBe(1);
  });

  it('counts a known key whose hits have expired beside a new one', () => {
    const { store, clock, hit } = setUp();
    hit('known');
    clock.time += 60_000;
    store.hit(['new', 'known'].map((key) => ({ key, limit: 1, windowMs: 60_000 })));
    expect([hit('known').allowed, hit('new').allowed]).toEqual([false, false]);
  });

  it('at its cap forgets the longest idle key of the flooded rate', () => {
    const { hit } = setUp({ maxKeys: 10 });
    hit('daily', 1, 86_400_000);
    hit('idle');
    hit('insistent');
    for (let id = 0; id < 100; id++) {
      hit(`flood${id}`);
      expect(hit('insistent').allowed).toBe(false);
    }
    expect(hit('daily', 1, 86_400_000).allowed).toBe(false);
    expect(hit('idle').allowed).toBe(true);
    expect(() => memoryStore({ maxKeys: 0 })).toThrow('maxKeys must be');
  });

  it('levels off in memory, and holds no header that a key was cut from', () => {
    const { hit } = setUp({ maxKeys: 10_000 });
    const before = heapUsed();
    for (let id = 0; id < 100_000; id++) {
      const header = JSON.stringify(`2001:db8:${id}::/64`.padEnd(2000));
      hit(`anon:${header.slice(1, 24)}`);
    }
    expect((heapUsed() - before) / 10_000).toBeLessThan(400);
    expect(hit('last').allowed).toBe(true);
  });

  it('holds the cap, and levels off, when every key has a start of its own', () => {
    const { hit } = setUp({ maxKeys: 10_000 });
    const before = heapUsed();
    for (let id = 0; id < 100_000; id++) hit(`${id}|user:1`);
    expect((heapUsed() - before) / 10_000).toBeLessThan(800);
    expect([hit('90000|user:1').allowed, hit('89999|user:1').allowed]).toEqual([false, true]);
  });

  it('clears counters and keeps records', () => {
    const { store, hit } = setUp();
    hit('k');
    store.write('g', [{ name: 'a', value: '1' }]);
    store.clearCounters();
    expect([hit('k').allowed, store.read('g', ['a'])]).toEqual([true, ['1']]);
  });
});

describe('records', () => {
  it('are never dropped for room', () => {
    const { store } = setUp({ maxKeys: 1 });
    for (let id = 0; id < 1000; id++) store.write(`g${id}`, [{ name: 'a', value: '1', ttlMs: 1 }]);
    expect(store.read('g0', ['a'])).toEqual(['1']);
  });

  it('give their memory back once expired, without being read', () => {
    const { store, clock } = setUp();
    const before = heapUsed();
    for (let id = 0; id < 100_000; id++, clock.time++) {
      store.write(`g${id}`, [{ name: 'a', value: String(id), ttlMs: 100 }]);
    }
    expect(heapUsed() - before).toBeLessThan(2_000_000);
    expect(store.read('g99999', ['a'])).toEqual(['99999']);
  });
});
