import { randomUUID } from 'node:crypto';
import { setTimeout as pause } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, it, onTestFinished } from 'vitest';
import { storeContract } from '../../libs/jwt-keys/src/stores/contract/index.js';
import {
  memoryStore,
  type RateWindow,
  type Store,
  type Tally,
} from '../../libs/jwt-keys/src/stores/index.js';

export const newPrefix = () => `t${randomUUID().slice(0, 8)}`;

/** Opens a store until the test ends. */
export async function opened(store: Store): Promise<Store> {
  await store.open?.({ clock: Date.now });
  onTestFinished(async () => store.close?.());
  return store;
}

/** Sends each of the optional calls once. */
export async function expectCostBlockAndReset(store: Store): Promise<void> {
  const windows = [{ key: randomUUID(), limit: 5, windowMs: 60_000, cost: 3, blockMs: 90_000 }];
  const counted = { allowed: true, windows: [{ remaining: 2 }] };
  expect(await store.hit(windows)).toMatchObject(counted);
  expect((await store.hit(windows)).windows).toEqual([{ remaining: 0, resetMs: 90_000 }]);
  await store.resetWindows!(windows);
  expect(await store.hit(windows)).toMatchObject(counted);
}

/** What every store on a server must do, through every client. */
export function serverStoreSuite(create: (prefix?: string) => Store): void {
  // Each check has keys of its own, and many checks wait for the server's clock.
  for (const { name, run } of storeContract(create)) it.concurrent(name, run);

  it('gives the results of the memory store for any mix of costs, blocks, refunds and resets', async () => {
    const store = await opened(create());
    expect(store.counterFeatures).toEqual(['cost', 'block', 'reset']);
    const call = fc.record({
      method: fc.constantFrom(...(['hit', 'hit', 'hit', 'hit', 'peek', 'resetWindows'] as const)),
      costs: fc.array(fc.constantFrom(1, 1, 2, 3, 7), { minLength: 1, maxLength: 2 }),
    });
    const schedule = fc.record({
      limit: fc.integer({ min: 2, max: 6 }),
      windowMs: fc.integer({ min: 20, max: 200 }),
      blocks: fc.tuple(fc.constantFrom(0, 15, 60), fc.constantFrom(0, 15, 60)),
      batches: fc.array(fc.array(call, { minLength: 1, maxLength: 4 }), { minLength: 10 }),
    });
    const schedules = fc.sample(schedule, { seed: 7, numRuns: 10 });
    const runs = schedules.map(async ({ limit, windowMs, blocks, batches }) => {
      const key = randomUUID();
      const windowsOf = (costs: number[]): RateWindow[] =>
        costs.map((cost, id) => ({ key: key + id, limit, windowMs, cost, blockMs: blocks[id] }));
      let now = 0;
      const model = memoryStore();
      model.open({ clock: () => now });
      let counted: [RateWindow[], Tally] | undefined;
      for (const [index, calls] of batches.slice(0, 14).entries()) {
        // Calls that are made together run in order, in one batch, at the time that `peek` gives.
        const refund = index % 3 === 0 ? counted : undefined;
        const [{ at }, , ...results] = await Promise.all([
          store.peek(windowsOf([1])),
          refund && store.refund(...refund),
          ...calls.map(({ method, costs }) => store[method]!(windowsOf(costs))),
        ]);
        now = at;
        if (refund) model.refund(...refund);
        if (refund) counted = undefined;
        for (const [position, { method, costs }] of calls.entries()) {
          const expected = model[method](windowsOf(costs));
          expect(results[position]).toEqual(expected);
          if (method === 'hit' && expected?.allowed) counted = [windowsOf(costs), expected];
        }
        await pause(index % 4 === 0 ? 20 : 1);
      }
    });
    await Promise.all(runs);
  });

  it('keeps two prefixes apart', async () => {
    const [one, other] = [await opened(create('app')), await opened(create('App:b-2.x'))];
    const windows = [{ key: randomUUID(), limit: 1, windowMs: 60_000 }];
    const group = randomUUID();
    await one.hit(windows);
    await one.write(group, [{ name: 'a', value: '1' }]);
    expect((await other.hit(windows)).allowed).toBe(true);
    expect(await other.read(group, ['a'])).toEqual([null]);
    const same = await opened(create('app'));
    expect((await same.hit(windows)).allowed).toBe(false);
    expect(await same.read(group, ['a'])).toEqual(['1']);
  });

  it("keeps the server's time, whatever the application's clock says", async () => {
    const store = await opened(create());
    await store.open?.({ clock: () => 0 });
    const before = Date.now();
    const { at } = await store.hit([{ key: randomUUID(), limit: 1, windowMs: 1000 }]);
    expect(at).toBeGreaterThanOrEqual(before - 1);
  });

  it('never admits more than the limit in any interval, and admits a retry after resetMs', async () => {
    const store = await opened(create());
    const rate = fc.record({
      limit: fc.integer({ min: 1, max: 6 }),
      windowMs: fc.integer({ min: 10, max: 80 }),
    });
    const burst = fc.record({
      gap: fc.nat(25),
      size: fc.integer({ min: 1, max: 5 }),
      refund: fc.boolean(),
    });
    const schedule = fc.tuple(
      fc.array(rate, { minLength: 1, maxLength: 3 }),
      fc.array(burst, { minLength: 5, maxLength: 12 }),
    );
    // A server's clock cannot be moved, so the schedules run side by side on real time.
    const runs = fc.sample(schedule, { seed: 4, numRuns: 25 }).map(async ([rates, bursts]) => {
      const windows = rates.map((one) => ({ ...one, key: randomUUID() }));
      const admitted: Tally[] = [];
      let retryAt = 0;
      const judge = (tally: Tally) => {
        const live = (windowMs: number) => admitted.filter(({ at }) => at > tally.at - windowMs);
        expect(tally.allowed).toBe(windows.every((one) => live(one.windowMs).length < one.limit));
        if (tally.at >= retryAt) expect(tally.allowed).toBe(true);
        if (tally.allowed) admitted.push(tally);
        expect(tally.windows).toEqual(
          windows.map(({ limit, windowMs }) => ({
            remaining: limit - live(windowMs).length,
            resetMs: live(windowMs).length && live(windowMs)[0]!.at + windowMs - tally.at,
          })),
        );
        const waits = tally.windows.map((state) => (state.remaining ? 0 : state.resetMs));
        retryAt = tally.at + Math.max(...waits);
      };
      for (const { gap, size, refund } of bursts) {
        await pause(gap);
        const tallies = await Promise.all(
          Array.from({ length: size }, async () => store.hit(windows)),
        );
        // A burst may be split over batches, which can reach the server in either order.
        const room = ({ allowed, windows: [first] }: Tally) => (allowed ? first!.remaining : -1);
        tallies.sort((a, b) => a.at - b.at || room(b) - room(a)).forEach(judge);
        if (refund) await store.refund(windows, admitted.splice(gap % admitted.length, 1)[0]!);
      }
    });
    await Promise.all(runs);
  });

  it('frees grouped hits no earlier than their time, and at most 1% later', async () => {
    const store = await opened(create());
    const window = { key: randomUUID(), limit: 5000, windowMs: 500 };
    const times: number[] = [];
    while (times.length < 20 || times.at(-1)! - times[0]! < 650) {
      const { at, windows } = await store.hit([window]);
      times.push(at);
      const held = window.limit - windows[0]!.remaining;
      expect(held).toBeGreaterThanOrEqual(times.filter((time) => time > at - 500).length);
      expect(held).toBeLessThanOrEqual(times.filter((time) => time > at - 505).length);
      await pause(1);
    }
  });
}
