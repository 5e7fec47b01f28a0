import assert from 'node:assert/strict';
import type { CounterFeature, RateWindow, Store } from '../store.js';
import { type Checks, concurrently, newWindow, summary } from './check-helpers.js';

const HOUR = 3_600_000;

/** Makes checks apply only to a store that lists all of these features, and says so in their names. */
function ifListed(features: readonly CounterFeature[], checks: Checks): Checks {
  const entries = Object.entries(checks).map(([name, check]): [string, Checks[string]] => [
    `${name}, if it lists ${features.join(' and ')}`,
    async (context) => {
      if (features.every((one) => context.store.counterFeatures?.includes(one))) {
        await check(context);
      }
    },
  ]);
  return Object.fromEntries(entries);
}

async function reset(store: Store, windows: readonly RateWindow[]): Promise<void> {
  assert.ok(store.resetWindows !== undefined, "A store that lists 'reset' needs resetWindows().");
  await store.resetWindows(windows);
}

const COST_CHECKS: Checks = {
  async "counts each window's whole cost, or nothing"({ store }) {
    const [wide, narrow] = [newWindow(10), newWindow(5)];
    const costing = (first: number, second: number): RateWindow[] => [
      { ...wide, cost: first },
      { ...narrow, cost: second },
    ];
    assert.deepEqual(summary(await store.hit(costing(4, 3))), [true, 6, 2]);
    assert.deepEqual(summary(await store.peek(costing(1, 3))), [false, 6, 2]);
    assert.deepEqual(summary(await store.hit(costing(1, 3))), [false, 6, 2]);
    assert.deepEqual(summary(await store.peek(costing(6, 2))), [true, 6, 2]);
    assert.deepEqual(summary(await store.hit([wide, { ...narrow, cost: 2 }])), [true, 5, 0]);
  },

  async 'denies a cost above the limit, even in an empty window'({ store }) {
    const window = newWindow(5);
    for (const cost of [6, Number.MAX_SAFE_INTEGER]) {
      const { allowed, windows } = await store.hit([{ ...window, cost }]);
      assert.deepEqual([allowed, windows], [false, [{ remaining: 5, resetMs: 0 }]]);
    }
    assert.deepEqual(summary(await store.hit([{ ...window, cost: 5 }])), [true, 0]);
  },

  async 'waits until the whole cost fits'({ store, wait }) {
    const window = newWindow(7);
    const times: number[] = [];
    for (let hit = 0; hit < 3; hit++) {
      times.push((await store.hit([{ ...window, cost: 2 }])).at);
      await wait(5);
    }
    for (const cost of [2, 3, 4, 5, 6, 7]) {
      const { allowed, at, windows } = await store.hit([{ ...window, cost }]);
      const resetMs = times[Math.floor(cost / 2) - 1]! + window.windowMs - at;
      assert.deepEqual([allowed, windows], [false, [{ remaining: 1, resetMs }]]);
    }
  },

  async 'counts and refunds a cost of a trillion'({ store }) {
    const window = newWindow(3e12 + 1, HOUR);
    const windows = [{ ...window, cost: 1e12 }];
    await store.hit([window]);
    const first = await store.hit(windows);
    assert.deepEqual(summary(first), [true, 2e12]);
    assert.deepEqual(summary(await store.hit(windows)), [true, 1e12]);
    assert.deepEqual(summary(await store.hit([{ ...window, cost: 2e12 }])), [false, 1e12]);
    await store.refund(windows, first);
    assert.deepEqual(summary(await store.peek([window])), [true, 2e12]);
  },

  async 'admits exactly the costs that fit, of hits made at once'({ store }) {
    const window = newWindow(100);
    const tallies = await concurrently(60, () => store.hit([{ ...window, cost: 7 }]));
    assert.equal(tallies.filter(({ allowed }) => allowed).length, 14);
    assert.deepEqual(summary(await store.peek([window])), [true, 2]);
  },
};

const BLOCK_CHECKS: Checks = {
  async 'blocks the window that went over, and does not extend the block'({ store, wait }) {
    const window = { ...newWindow(1), blockMs: HOUR };
    const other = { ...newWindow(5), blockMs: HOUR };
    assert.deepEqual(summary(await store.hit([window, other])), [true, 0, 4]);
    assert.deepEqual(summary(await store.peek([window, other])), [false, 0, 4]);
    await wait(5);
    const over = await store.hit([window, other]);
    assert.deepEqual([over.allowed, over.windows[0]], [false, { remaining: 0, resetMs: HOUR }]);
    await wait(5);
    for (const method of ['hit', 'peek'] as const) {
      // Even a higher limit does not lift the block.
      for (const limit of [1, 9]) {
        const { allowed, at, windows } = await store[method]([{ ...window, limit }, other]);
        const resetMs = over.at + HOUR - at;
        assert.deepEqual([allowed, windows[0]], [false, { remaining: 0, resetMs }]);
      }
    }
    assert.deepEqual(summary(await store.hit([other])), [true, 3]);
  },

  async 'keeps a block that is longer than its window'({ store, wait }) {
    const window = { ...newWindow(1, 30), blockMs: HOUR };
    const tallies = await concurrently(20, () => store.hit([window]));
    assert.ok(tallies.some(({ allowed }) => !allowed));
    await wait(70);
    assert.deepEqual(summary(await store.hit([window])), [false, 0]);
  },

  async 'counts from zero when a block ends, and can block again'({ store, wait }) {
    const window = { ...newWindow(2), blockMs: 40 };
    const first = await store.hit([window]);
    await store.hit([window]);
    assert.deepEqual(summary(await store.hit([window])), [false, 0]);
    await wait(50);
    assert.deepEqual((await store.peek([window])).windows, [{ remaining: 2, resetMs: 0 }]);
    assert.deepEqual(summary(await store.hit([window])), [true, 1]);
    // The block has cancelled this hit, so its refund must not remove a later hit.
    await store.refund([window], first);
    assert.deepEqual(summary(await store.hit([window])), [true, 0]);
    assert.deepEqual((await store.hit([window])).windows, [{ remaining: 0, resetMs: 40 }]);
  },

  async 'keeps the count during a block, for a window without blockMs'({ store }) {
    const window = newWindow(1);
    await store.hit([window]);
    await store.hit([{ ...window, blockMs: HOUR }]);
    assert.deepEqual(summary(await store.hit([window])), [false, 0]);
    assert.deepEqual(summary(await store.hit([{ ...window, limit: 3 }])), [true, 1]);
  },
};

export const FEATURE_CHECKS: Checks = {
  ...ifListed(['cost'], COST_CHECKS),
  ...ifListed(['block'], BLOCK_CHECKS),
  ...ifListed(['reset'], {
    async 'resets the given windows and no others'({ store }) {
      const [one, two, kept] = [newWindow(1), newWindow(2, HOUR), newWindow(3)];
      await store.hit([one, two, kept]);
      await reset(store, [one, two, newWindow(1)]);
      assert.deepEqual((await store.peek([one])).windows, [{ remaining: 1, resetMs: 0 }]);
      assert.deepEqual(summary(await store.hit([one, two, kept])), [true, 0, 1, 1]);
    },
  }),
  ...ifListed(['cost', 'block'], {
    async 'blocks for a cost that does not fit, unless it is above the limit'({ store }) {
      const window = { ...newWindow(5), blockMs: HOUR };
      assert.deepEqual(summary(await store.hit([{ ...window, cost: 6 }])), [false, 5]);
      assert.deepEqual(summary(await store.hit([{ ...window, cost: 3 }])), [true, 2]);
      assert.deepEqual(summary(await store.hit([{ ...window, cost: 3 }])), [false, 0]);
      assert.deepEqual(summary(await store.hit([window])), [false, 0]);
    },
  }),
  ...ifListed(['block', 'reset'], {
    async 'resets a block, also through a window without blockMs'({ store }) {
      const plain = newWindow(1);
      const window = { ...plain, blockMs: HOUR };
      for (const given of [window, plain]) {
        assert.deepEqual(summary(await store.hit([window])), [true, 0]);
        assert.deepEqual(summary(await store.hit([window])), [false, 0]);
        await reset(store, [given]);
      }
      assert.deepEqual(summary(await store.hit([window])), [true, 0]);
    },
  }),
};
