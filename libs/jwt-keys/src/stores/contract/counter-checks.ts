import assert from 'node:assert/strict';
import { type Checks, concurrently, newWindow, summary, TRICKY_STRINGS } from './check-helpers.js';

export const COUNTER_CHECKS: Checks = {
  async 'admits hits up to the limit, and then none'({ store }) {
    const windows = [newWindow(2)];
    assert.deepEqual(summary(await store.hit(windows)), [true, 1]);
    assert.deepEqual(summary(await store.hit(windows)), [true, 0]);
    assert.deepEqual(summary(await store.hit(windows)), [false, 0]);
    assert.deepEqual(summary(await store.hit([newWindow(2)])), [true, 1]);
  },

  async 'counts in every window or in none'({ store }) {
    const [wide, narrow, unused] = [newWindow(5, 3_600_000), newWindow(1), newWindow(3)];
    assert.deepEqual(summary(await store.hit([wide, narrow])), [true, 4, 0]);
    const refused = await store.hit([wide, narrow, unused]);
    assert.deepEqual(summary(refused), [false, 4, 0, 3]);
    assert.equal(refused.windows[2]?.resetMs, 0);
    assert.deepEqual(summary(await store.hit([unused, wide])), [true, 2, 3]);
  },

  async 'peeks without counting'({ store }) {
    const windows = [newWindow(1)];
    assert.deepEqual((await store.peek(windows)).windows, [{ remaining: 1, resetMs: 0 }]);
    assert.deepEqual(summary(await store.peek(windows)), [true, 1]);
    assert.deepEqual(summary(await store.hit(windows)), [true, 0]);
    assert.deepEqual(summary(await store.peek(windows)), [false, 0]);
  },

  async 'waits for the oldest hit, and for a later one once the limit is lowered'({ store, wait }) {
    const window = newWindow(3);
    const times: number[] = [];
    for (let hit = 0; hit < 3; hit++) {
      times.push((await store.hit([window])).at);
      await wait(5);
    }
    for (const limit of [3, 2, 1]) {
      const { allowed, at, windows } = await store.hit([{ ...window, limit }]);
      const resetMs = times[3 - limit]! + window.windowMs - at;
      assert.deepEqual([allowed, windows], [false, [{ remaining: 0, resetMs }]]);
    }
    assert.deepEqual(summary(await store.hit([{ ...window, limit: 5000 }])), [true, 4996]);
    assert.deepEqual(summary(await store.hit([{ ...window, limit: 4 }])), [false, 0]);
  },

  async 'slides, freeing each hit one window after it was made'({ store, wait }) {
    const window = newWindow(3, 200);
    const admitted: number[] = [];
    // The check uses the store's own times, so a slow machine cannot change its result.
    for (const gap of [0, 70, 70, 0, 30, 40, 0, 70, 0, 210, 0]) {
      await wait(gap);
      const tally = await store.hit([window]);
      const live = (): number[] => admitted.filter((at) => at > tally.at - window.windowMs);
      assert.equal(tally.allowed, live().length < window.limit);
      if (tally.allowed) admitted.push(tally.at);
      const resetMs = live()[0]! + window.windowMs - tally.at;
      assert.deepEqual(tally.windows, [{ remaining: window.limit - live().length, resetMs }]);
    }
    assert.ok(admitted.at(-1)! - admitted[0]! >= 2 * window.windowMs, 'Its time must move.');
  },

  async 'admits exactly the limit of hits made at once'({ store }) {
    const [one, other] = [newWindow(40), newWindow(1000)];
    const tallies = await concurrently(300, (index) =>
      store.hit(index % 2 ? [one, other] : [other, one]),
    );
    assert.equal(tallies.filter(({ allowed }) => allowed).length, 40);
    assert.deepEqual(summary(await store.peek([one, other])), [false, 0, 960]);
  },

  async 'is exact in number above a limit of 1,000, and at most 1% late'({ store }) {
    const window = newWindow(1050, 3_600_000);
    const first = await store.hit([window]);
    const tallies = await concurrently(1100, () => store.hit([window]));
    assert.equal(tallies.filter(({ allowed }) => allowed).length, 1049);
    const { at, windows } = await store.peek([window]);
    const late = at + windows[0]!.resetMs - (first.at + window.windowMs);
    assert.ok(late >= 0 && late <= window.windowMs / 100, `It frees ${late} ms late.`);
    await store.refund([window], first);
    assert.deepEqual(summary(await store.peek([window])), [true, 1]);
  },

  async 'refunds exactly the hit that was counted, in every window'({ store, wait }) {
    const windows = [newWindow(3), newWindow(9)];
    const first = await store.hit(windows);
    await wait(5);
    const second = await store.hit(windows);
    await wait(5);
    const third = await store.hit(windows);
    await store.refund(windows, second);
    assert.deepEqual(summary(await store.peek(windows)), [true, 1, 7]);
    await store.refund(windows, first);
    const left = await store.peek(windows);
    assert.deepEqual(left.windows[0], { remaining: 2, resetMs: third.at + 60_000 - left.at });
    await store.refund(windows, third);
    assert.deepEqual((await store.peek(windows)).windows[0], { remaining: 3, resetMs: 0 });
  },

  async 'refunds nothing for a hit that has left the window'({ store, wait }) {
    const window = newWindow(5, 200);
    const old = await store.hit([window]);
    await wait(210);
    const recent = await store.hit([window]);
    await store.refund([window], old);
    const tally = await store.peek([window]);
    assert.deepEqual(summary(tally), [true, tally.at < recent.at + window.windowMs ? 4 : 5]);
  },

  async 'keeps any two keys apart'({ store }) {
    const base = newWindow(1);
    const windows = TRICKY_STRINGS.map((text) => ({ ...base, key: base.key + text }));
    for (const window of windows) assert.deepEqual(summary(await store.hit([window])), [true, 0]);
    assert.deepEqual(summary(await store.hit(windows)), [false, ...windows.map(() => 0)]);
  },
};
