import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Throttled } from '../errors/refusals.js';
import { OptionReader } from '../options/option-reader.js';
import { memoryStore } from '../stores/index.js';
import type { Store } from '../stores/store.js';
import { compileThrottles } from './compile-throttles.js';
import { ThrottleSettings } from './throttle-settings.js';
import { ThrottleStage } from './throttle-stage.js';

const rates = fc.array(
  fc.record({ limit: fc.integer({ min: 1, max: 5 }), ttl: fc.integer({ min: 200, max: 20_000 }) }),
  { minLength: 1, maxLength: 3 },
);
const steps = fc.array(
  fc.record({ pauseMs: fc.oneof(fc.constant(0), fc.nat(3000)), retries: fc.boolean() }),
  { minLength: 10, maxLength: 60 },
);

it('admits exactly while every rate has room, and first again at Retry-After', async () => {
  const property = fc.asyncProperty(rates, steps, async (limits, requests) => {
    let now = 1_000_000;
    const store: Store = memoryStore();
    await store.open?.({ clock: () => now });
    const settings = new ThrottleSettings(new OptionReader({}));
    const context: any = { routeId: 'route', settings };
    const throttles = await compileThrottles(Object.fromEntries(limits.entries()), context);
    const stage = new ThrottleStage(throttles, store as any, settings);

    const admitted: number[] = [];
    const hasRoom = (at: number) =>
      limits.every(({ limit, ttl }) => admitted.filter((time) => time > at - ttl).length < limit);
    /** The seconds to wait, or 0 if the request got in. */
    const send = async () => {
      try {
        await stage.run({ user: { id: 1 }, setHeader() {} } as any);
      } catch (error) {
        if (error instanceof Throttled) return error.retryAfter!;
        throw error;
      }
      admitted.push(now);
      return 0;
    };

    for (const { pauseMs, retries } of requests) {
      now += pauseMs;
      const expected = hasRoom(now);
      const wait = await send();
      expect(wait === 0).toBe(expected);
      if (wait === 0) continue;
      expect(hasRoom(now + (wait - 1) * 1000)).toBe(false);
      if (!retries) continue;
      now += wait * 1000;
      expect(await send()).toBe(0);
    }
    await store.close?.();
  });
  await fc.assert(property, { seed: 3, numRuns: 300 });
});
