import { RateThrottle, ScopedRateThrottle, UserRateThrottle } from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { ADAPTERS } from '../support/app.js';
import { startWith, UploadsController } from './support.js';

/** Spellings of two requests, by the seconds of their period. */
const SPELLINGS: [number, string[]][] = [
  [1, ['2/s', '2/sec', '2/second', '2/1000ms']],
  [6, ['2/6s', '2 / 6 seconds']],
  [60, ['2/m', '2/min', '2/minute', ' 2/MIN ']],
  [900, ['2/15m', '2 / 15 minutes']],
  [3600, ['2/h', '2/hr', '2/hour']],
  [86_400, ['2/d', '2/day']],
  [604_800, ['2/w', '2/week', '2/7 days']],
];
const BAD_PERIODS = ['100/month', '1/year', '5/M', '5/mango', '5/', '5/60', '5/0s', '5/min/ip'];
const BAD_COUNTS = ['/min', '0/min', '-1/min', '1.5/min', '1e3/min'];
const NO_RATES = [...BAD_PERIODS, ...BAD_COUNTS, '5', '5 per min', '', 5, true, {}];

describe.each(ADAPTERS)('rates on %s', (adapter) => {
  it.each(SPELLINGS)('a period of %i s is spelled %j', async (seconds, spellings) => {
    for (const user of spellings) {
      const app = await startWith(adapter, { throttles: [UserRateThrottle], rates: { user } });
      expect(await app.admitted(), user).toBe(2);
      expect((await app.get('/songs')).headers['retry-after'], user).toBe(String(seconds));
      app.clock.advance(seconds);
      expect((await app.get('/songs')).status, user).toBe(200);
    }
  });

  it('one message names every rate that is none', async () => {
    const rates = Object.fromEntries(NO_RATES.map((rate, index) => [`r${index}`, rate]));
    const { faults } = await startWith(adapter, { rates }).catch((error) => error);
    expect(faults).toEqual(
      Object.keys(rates).map((name) => expect.stringMatching(`^rates.${name}: .* is not a rate`)),
    );
  });

  it.each([
    [{ rates: { user: undefined } }, /rates\.user: is undefined/],
    [{ throttles: [UserRateThrottle] }, /throttles\[0\]: .*scope 'user', which has no rate/],
    [{ throttles: [ScopedRateThrottle], rates: { uploads: null } }, /'search', which has no rate/],
    [{ throttles: ['1/s', '100/month'] }, /throttles\[1\]: '100\/month' is not a rate/],
    [{ throttles: [RateThrottle] }, /RateThrottle needs a `scope`/],
    [{ throttles: [{ allow: () => true }] }, /no `allowRequest` method/],
    [{ throttles: [10, 60] }, /a limit is a rate such as '10\/min', or has a name/],
    [{ throttles: [{ limit: 10, ttl: 60_000 }] }, /a limit is a rate such as/],
    [{ throttles: [{ default: { limit: 10 } }] }, /default\.ttl: is required/],
    [{ throttles: [{ a: { limit: 1, ttl: 1, block: 5 } }] }, /a\.block: is not an option/],
    [{ rateLimitHeaders: ['Ratelimit'] }, /rateLimitHeaders: must be false, or a list of/],
    [{ throttledMessage: 429 }, /throttledMessage: must be a string/],
    [{ trustedProxies: true }, /trustedProxies: must be a number of proxies/],
    [{ trustedProxies: -1 }, /trustedProxies: must be a number of proxies/],
    [{ trustedProxies: ['loopback'] }, /trustedProxies: 'loopback' is not an address/],
  ])('start-up refuses what cannot work (%#)', async (options, message) => {
    const starting = startWith(adapter, options, { controllers: [UploadsController] });
    await expect(starting).rejects.toThrow(message);
  });

  it('start-up warns of a scope that nothing counts', async () => {
    const { logs } = await startWith(adapter, {}, { controllers: [UploadsController] });
    expect(logs.join('\n')).toMatch(/warn: UploadsController\.audio has a @ThrottleScope, but/);
  });
});
