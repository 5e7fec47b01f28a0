import { inspect } from 'node:util';
import { Logger } from '@nestjs/common';
import { afterEach, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { OptionReader } from '../options/option-reader.js';
import { onEvent } from '../reporting/events.js';
import { memoryStore } from './memory/memory-store.js';
import { StoreFormatError } from './store-format.js';
import { readStoreOptions } from './store-options.js';
import type { Tally } from './store.js';
import { Stores } from './stores.js';

const ONE = [{ key: 'k', limit: 1, windowMs: 60_000 }];
const UNAVAILABLE = { code: 'store_unavailable' };

function read(options: object) {
  const reader = new OptionReader(options);
  const settings = readStoreOptions(reader);
  reader.finish();
  return settings;
}

async function open(options: object) {
  const stores = await Stores.open(read(options), () => 1_800_000_000_000);
  onTestFinished(() => stores.close());
  return stores;
}

/** A store that answers with promises, and can be made to fail or to hang. */
function remote() {
  const inner = memoryStore();
  const link = { state: 'up' as 'up' | 'failing' | 'frozen', calls: [] as string[] };
  const methods = (['open', 'hit', 'peek', 'refund', 'read', 'write'] as const).map((name) => [
    name,
    async (...values: unknown[]) => {
      link.calls.push(name);
      if (link.state === 'failing') throw new Error('no route to redis://app:hunter2@cache');
      if (link.state === 'frozen') await new Promise(() => {});
      return (inner as any)[name](...values);
    },
  ]);
  return { store: Object.fromEntries(methods), link, inner };
}

let outages: string[];
let errors: unknown[];
beforeEach(() => {
  vi.useFakeTimers();
  outages = [];
  errors = [];
  vi.spyOn(Logger.prototype, 'error').mockImplementation((line) => void errors.push(line));
  vi.spyOn(Logger.prototype, 'log').mockImplementation(() => {});
  return onEvent('outage', ({ service, state }) => outages.push(`${service} ${state}`));
});
afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

describe('options', () => {
  it('have defaults, and read a number as seconds', () => {
    expect(read({})).toMatchObject({ hasStore: false, timeoutMs: 500, throttleOutage: 'local' });
    expect(read({ throttleStore: memoryStore() }).hasStore).toBe(false);
    expect(read({ store: memoryStore(), storeTimeout: 2 })).toMatchObject({
      hasStore: true,
      timeoutMs: 2000,
    });
  });

  it.each([
    [{ storeTimeout: 500 }, "Write '500ms'"],
    [{ storeTimeout: 0 }, "storeTimeout: must be at least '1ms'"],
    [{ store: memoryStore }, 'store: must be what memoryStore()'],
    [{ throttleStore: { get() {} } }, 'methods hit, peek, refund.'],
    [{ throttleOutage: 'open' }, "throttleOutage: must be one of 'local'"],
  ])('refuse %o', (options, message) => {
    expect(() => read(options)).toThrow(message);
  });

  it("do not show a client's password", async () => {
    const options = { store: { ...memoryStore(), client: { password: 'hunter2' } } };
    const shown = inspect([read(options), await open(options)], { depth: null, showHidden: true });
    expect(shown).not.toContain('hunter2');
  });
});

describe('a healthy store', () => {
  it('stays synchronous, with no timer', async () => {
    const stores = await open({ store: memoryStore() });
    expect(stores.counters.hit(ONE)).toMatchObject({ allowed: true, at: 1_800_000_000_000 });
    expect(stores.records!.write('g', [{ name: 'a', value: '1' }])).toBe(true);
    expect(stores.records!.read('g', ['a'])).toEqual(['1']);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('counts in throttleStore, else store, else memory', async () => {
    const [store, throttleStore] = [memoryStore(), memoryStore()];
    await (await open({ store, throttleStore })).counters.hit(ONE);
    expect([store.peek(ONE).allowed, throttleStore.peek(ONE).allowed]).toEqual([true, false]);
    await (await open({ store })).counters.hit(ONE);
    expect(store.peek(ONE).allowed).toBe(false);
    const bare = await open({});
    await bare.counters.hit(ONE);
    expect([bare.records, bare.counters.hit(ONE)]).toMatchObject([undefined, { allowed: false }]);
  });

  it('is opened and closed once, though named twice', async () => {
    const store = { ...memoryStore(), open: vi.fn(), close: vi.fn() };
    const stores = await open({ store, throttleStore: store });
    await Promise.all([stores.close(), stores.close()]);
    expect([store.open.mock.calls.length, store.close.mock.calls.length]).toEqual([1, 1]);
  });

  it('can have its throttles reset', async () => {
    const stores = await open({ store: remote().store });
    await stores.counters.hit(ONE);
    stores.resetCounters();
    expect((await stores.counters.hit(ONE)).allowed).toBe(true);
    expect((await stores.counters.hit(ONE)).allowed).toBe(false);
  });

  it('is not taken for down because this process was too busy to read its answer', async () => {
    vi.useRealTimers();
    const busy = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60);
    const slowRead = async () => {
      for (let turn = 0; turn < 4; turn++, busy()) await new Promise(setImmediate);
      return ['1'];
    };
    const stores = await open({
      store: { ...memoryStore(), read: slowRead },
      storeTimeout: '50ms',
    });
    expect(await stores.records!.read('g', ['a'])).toEqual(['1']);
  });
});

describe('a store that is down', () => {
  it('is waited for once, and is used again when it answers', async () => {
    const { store, link } = remote();
    const stores = await open({ store });
    link.state = 'frozen';
    const refused = vi.fn();
    Promise.resolve(stores.records!.read('g', ['a'])).catch(refused);
    await vi.advanceTimersByTimeAsync(499);
    expect(refused).not.toHaveBeenCalled();
    await vi.advanceTimersByTimeAsync(51);
    expect(refused.mock.calls).toMatchObject([[UNAVAILABLE]]);

    await vi.advanceTimersByTimeAsync(10_000);
    expect(() => stores.records!.write('g', [])).toThrow(expect.objectContaining(UNAVAILABLE));
    expect(new Set(link.calls)).toEqual(new Set(['open', 'read']));
    // The counters have a circuit of their own, so they are waited for once too.
    const first = stores.counters.hit(ONE);
    await vi.advanceTimersByTimeAsync(600);
    expect(await first).toMatchObject({ allowed: true });
    expect(stores.counters.hit(ONE)).toMatchObject({ allowed: false });

    link.state = 'up';
    await vi.advanceTimersByTimeAsync(1600);
    expect(await stores.records!.read('g', ['a'])).toEqual([null]);
    expect(outages).toEqual(['store down', 'store up']);
    expect(errors).toEqual(['The store failed: no response within 500 ms']);
  });

  it('is reported once, without its password, and is still asked while it fails quickly', async () => {
    const { store, link } = remote();
    const stores = await open({ store });
    link.state = 'failing';
    for (let call = 0; call < 3; call++) {
      await expect(stores.records!.read('g', ['a'])).rejects.toMatchObject(UNAVAILABLE);
    }
    link.state = 'up';
    expect(await stores.records!.read('g', ['a'])).toEqual([null]);
    expect(outages).toEqual(['store down', 'store up']);
    expect(errors).toEqual(['The store failed: no route to redis://***@cache']);
  });

  it('rejects only the calls for the server that stalled, and asks the store to replace it', async () => {
    const inner = memoryStore();
    let frozen = 'a';
    const rediscover = vi.fn();
    const { records } = await open({
      store: {
        ...inner,
        rediscover,
        serverOf: (group: string) => group[0],
        read: (group: string, names: string[]) =>
          group[0] === frozen ? new Promise(() => {}) : inner.read(group, names),
      },
    });
    Promise.resolve(records!.read('a1', ['x'])).catch(() => {});
    await vi.advanceTimersByTimeAsync(600);
    expect(() => records!.read('a2', ['x'])).toThrow(expect.objectContaining(UNAVAILABLE));
    expect(records!.read('b1', ['x'])).toEqual([null]);
    expect([outages, rediscover.mock.calls.length]).toEqual([['store down'], 1]);
    frozen = '';
    await vi.advanceTimersByTimeAsync(1000);
    expect(outages).toEqual(['store down', 'store up']);
  });

  it('gets the refunds that were due while it was stalled', async () => {
    const { store, link, inner } = remote();
    const { counters } = await open({ store });
    const tally = await counters.hit(ONE);
    link.state = 'frozen';
    void counters.peek(ONE);
    await vi.advanceTimersByTimeAsync(600);
    await counters.refund(ONE, tally);
    link.state = 'up';
    await vi.advanceTimersByTimeAsync(1000);
    expect(inner.peek(ONE).allowed).toBe(true);
  });

  it('is one outage while it reads but cannot write', async () => {
    const write = () => Promise.reject(new Error('OOM'));
    const stores = await open({ store: { ...memoryStore(), write } });
    for (let call = 0; call < 3; call++) {
      await expect(stores.records!.write('g', [])).rejects.toMatchObject(UNAVAILABLE);
      expect(stores.records!.read('g', ['a'])).toEqual([null]);
    }
    expect(outages).toEqual(['store down']);
  });

  it.each([
    ['local', [true, false]],
    ['allow', [true, true]],
    ['deny', ['store_unavailable', 'store_unavailable']],
  ])("makes throttles follow '%s'", async (throttleOutage, expected) => {
    const { store, link } = remote();
    const stores = await open({ store: memoryStore(), throttleStore: store, throttleOutage });
    link.state = 'failing';
    const hit = () =>
      (stores.counters.hit(ONE) as Promise<Tally>).then(
        ({ allowed }) => allowed,
        ({ code }) => code,
      );
    expect([await hit(), await hit()]).toEqual(expected);
    expect(stores.records!.read('g', ['a'])).toEqual([null]);
    expect(outages).toEqual(['throttleStore down']);
  });

  it('refunds a hit where it was counted', async () => {
    const { store, link, inner } = remote();
    const { counters } = await open({ store });
    const shared = await counters.hit(ONE);
    link.state = 'failing';
    const local = await counters.hit(ONE);
    await counters.refund(ONE, shared);
    expect((await counters.peek(ONE)).allowed).toBe(false);
    link.state = 'up';
    await counters.refund(ONE, local);
    expect(inner.peek(ONE).allowed).toBe(false);
    await counters.refund(ONE, shared);
    expect(inner.peek(ONE).allowed).toBe(true);
    link.state = 'failing';
    expect((await counters.peek(ONE)).allowed).toBe(true);
  });

  it.each(['failing', 'frozen'] as const)('lets the application start while %s', async (state) => {
    const { store, link } = remote();
    link.state = state;
    const opening = open({ store });
    await vi.advanceTimersByTimeAsync(5050);
    const stores = await opening;
    expect(() => stores.records!.read('g', ['a'])).toThrow(expect.objectContaining(UNAVAILABLE));
    expect(new Set(link.calls)).toEqual(new Set(['open']));
    link.state = 'up';
    await vi.advanceTimersByTimeAsync(6100);
    expect(await stores.records!.read('g', ['a'])).toEqual([null]);
    expect(outages).toEqual(['store down', 'store up']);
  });

  it('is no longer probed once the application has stopped', async () => {
    const { store, link } = remote();
    link.state = 'failing';
    await (await open({ store })).close();
    expect(vi.getTimerCount()).toBe(0);
  });
});

describe('a store that cannot be trusted', () => {
  it('stops start-up for a newer format, and is never used if that shows only later', async () => {
    const opening = vi.fn().mockRejectedValue(new StoreFormatError('format 2'));
    const store = { ...memoryStore(), open: opening };
    await expect(open({ store })).rejects.toThrow('format 2');
    opening.mockRejectedValueOnce(new Error('down'));
    const stores = await open({ store });
    await vi.advanceTimersByTimeAsync(10_000);
    expect(() => stores.records!.read('g', ['a'])).toThrow(expect.objectContaining(UNAVAILABLE));
    expect(errors).toEqual(['The store failed: down', 'format 2']);
  });

  it.each([
    ['read', []],
    ['read', [undefined]],
    ['write', 'OK'],
    ['hit', undefined],
    ['hit', { allowed: 1, at: 1, windows: [{ remaining: 1, resetMs: 1 }] }],
    ['hit', { allowed: true, at: 1, windows: [] }],
    ['hit', { allowed: true, at: 1, windows: [{ remaining: NaN, resetMs: 1 }] }],
  ])('is not believed when %s answers %o', async (method, answer) => {
    for (const wrong of [() => answer, async () => answer]) {
      const store = { ...memoryStore(), [method]: wrong };
      const { records, counters } = await open({ store, throttleOutage: 'deny' });
      const useAll = async () => [
        await records!.read('g', ['a']),
        await records!.write('g', []),
        await counters.hit(ONE),
      ];
      await expect(useAll()).rejects.toMatchObject(UNAVAILABLE);
    }
  });
});
