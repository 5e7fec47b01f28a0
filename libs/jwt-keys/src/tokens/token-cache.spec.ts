import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { TokenCache } from './token-cache.js';

/** Every fifth token takes two places. */
const placesOf = (id: number) => (id % 5 === 4 ? 2 : 1);
const textOf = (id: number) =>
  `h.${'p'.repeat(placesOf(id) * 1500)}.${createHash('sha256').update(`${id}`).digest('base64url')}`;
const tokenOf = (id: number): any => ({ jwt: textOf(id), subject: `${id}` });

it('never outgrows its size, holds the newest token, and gives each text its own', () => {
  const step = fc.tuple(fc.constantFrom('add', 'add', 'get', 'remove'), fc.nat(19));
  const steps = fc.array(step, { maxLength: 100, size: 'max' });
  const property = fc.property(fc.nat(8), steps, (size, actions) => {
    const cache = new TokenCache(size);
    for (const [action, id] of actions) {
      if (action === 'add') {
        cache.add(tokenOf(id));
        expect(cache.get(textOf(id)) !== undefined).toBe(placesOf(id) <= size);
        continue;
      }
      const found = cache.get(textOf(id));
      if (found === undefined) continue;
      expect(found).toMatchObject(tokenOf(id));
      if (action === 'remove') cache.remove(found);
      expect(cache.get(textOf(id))).toBe(action === 'remove' ? undefined : found);
    }
    const held = [...Array(20).keys()].filter((id) => cache.get(textOf(id)));
    expect(held.reduce((sum, id) => sum + placesOf(id), 0)).toBeLessThanOrEqual(size);
  });
  fc.assert(property, { seed: 3, numRuns: 200 });
});

it('keeps a token that is in use, while those that come once pass through', () => {
  const cache = new TokenCache(10);
  cache.add(tokenOf(0));
  for (let id = 1; id <= 100; id++) {
    cache.add(tokenOf(id));
    if (id % 3 === 0) expect(cache.get(textOf(0))).toBeDefined();
  }
  expect([cache.get(textOf(80)), cache.get(textOf(98))?.subject]).toEqual([undefined, '98']);
});

it('gets the place of a removed token back', () => {
  const cache = new TokenCache(2);
  for (let round = 0; round < 5; round++) {
    cache.add(tokenOf(0));
    cache.remove(cache.get(textOf(0))!);
  }
  cache.add(tokenOf(1));
  cache.add(tokenOf(2));
  expect([1, 2].map((id) => cache.get(textOf(id))?.subject)).toEqual(['1', '2']);
});

/** Tokens whose last characters are the same want the same slot. */
const rival = (name: string): any => ({ jwt: `h.${name}.same-ending`, subject: name });

it('holds two tokens that want one slot, and a third once either has left', () => {
  const cache = new TokenCache(10);
  const held = () => ['a', 'b', 'c'].map((name) => cache.get(rival(name).jwt)?.subject);
  for (const name of ['a', 'b', 'c']) cache.add(rival(name));
  expect(held()).toEqual(['a', 'b', undefined]);

  cache.remove(cache.get(rival('a').jwt)!);
  expect(held()).toEqual([undefined, 'b', undefined]);
  for (const name of ['b', 'c']) cache.add(rival(name));
  expect(held()).toEqual([undefined, 'b', 'c']);
  cache.remove(cache.get(rival('b').jwt)!);
  expect(held()).toEqual([undefined, undefined, 'c']);
});

it('lets a token in its second slot stay while it is used, and leave when it is not', () => {
  const cache = new TokenCache(4);
  for (const name of ['a', 'b']) cache.add(rival(name));
  for (let id = 0; id < 100; id += 5) {
    cache.add(tokenOf(id));
    if (id < 50) expect(cache.get(rival('b').jwt)?.subject).toBe('b');
  }
  expect(cache.get(rival('b').jwt)).toBeUndefined();
});
