import { expect, it } from 'vitest';
import { type MemoryStore, memoryStore } from '../memory/memory-store.js';
import type { RateWindow, Store } from '../store.js';
import { counterStoreContract, storeContract } from './index.js';

const FLAWS: Record<string, [check: string, flaw: (inner: MemoryStore) => Partial<Store>]> = {
  'reads and then counts': [
    'admits exactly the limit',
    (inner) => ({
      async hit(windows) {
        const seen = inner.peek(windows);
        await Promise.resolve();
        return seen.allowed ? inner.hit(windows.map((one) => ({ ...one, limit: 999 }))) : seen;
      },
    }),
  ],
  'compares and then writes': [
    'lets one of many writers win',
    (inner) => ({
      async write(group, changes) {
        const conditions = changes.map(({ name, expect }) => ({ name, expect }));
        if (!inner.write(group, conditions)) return false;
        await Promise.resolve();
        const unconditional = changes.map((one) => ({ ...one, expect: undefined }));
        return inner.write(group, unconditional);
      },
    }),
  ],
  'joins group and name with a colon': [
    'stores any string',
    (inner) => ({
      read: (group, names) => names.flatMap((name) => inner.read('', [`${group}:${name}`])),
      write(group, changes) {
        const joined = changes.map((one) => ({ ...one, name: `${group}:${one.name}` }));
        return inner.write('', joined);
      },
    }),
  ],
  'has a clock that stands still': [
    'slides',
    (inner) => ({ open: () => inner.open({ clock: () => 1 }) }),
  ],
  'lists a cost and ignores it': [
    "counts each window's whole cost",
    (inner) => ({
      counterFeatures: ['cost'],
      hit: (windows) => inner.hit(windows.map((one) => ({ ...one, cost: 1 }))),
    }),
  ],
  'lists a block and ignores it': [
    'blocks the window that went over',
    (inner) => ({
      counterFeatures: ['block'],
      hit: (windows) => inner.hit(windows.map((one) => ({ ...one, blockMs: 0 }))),
    }),
  ],
  'lists a reset and keeps the count': [
    'resets the given windows',
    () => ({ counterFeatures: ['reset'], resetWindows: () => {} }),
  ],
  'refunds the latest hit': [
    'refunds exactly the hit',
    (inner) => ({
      refund: (windows, tally) => inner.refund(windows, { ...tally, at: Date.now() }),
    }),
  ],
};

it.each(Object.entries(FLAWS))('fails a store that %s', async (_, [check, flaw]) => {
  const create = () => {
    const inner = memoryStore();
    return { ...inner, ...flaw(inner) };
  };
  const { run } = storeContract(create).find(({ name }) => name.startsWith(check))!;
  await expect(run()).rejects.toMatchObject({ name: 'AssertionError' });
});

it('passes a store that knows no cost, block or reset', async () => {
  const create = () => {
    const inner = memoryStore();
    const plain = (windows: readonly RateWindow[]) =>
      windows.map(({ key, limit, windowMs }) => ({ key, limit, windowMs }));
    return { ...inner, hit: (windows: readonly RateWindow[]) => inner.hit(plain(windows)) };
  };
  const checks = storeContract(create);
  await expect(Promise.all(checks.map(({ run }) => run()))).resolves.not.toHaveLength(0);
});

it('asks a throttleStore for counters only', async () => {
  const checks = counterStoreContract(() => ({ ...memoryStore(), read: null, write: null }));
  await expect(Promise.all(checks.map(({ run }) => run()))).resolves.not.toHaveLength(0);
});
