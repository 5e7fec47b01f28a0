import { hkdfSync } from 'node:crypto';
import { inspect } from 'node:util';
import { CompactEncrypt } from 'jose';
import { describe, expect, it, vi } from 'vitest';
import * as generator from '../../libs/jwt-keys/src/keys/parsing/generate-key.js';
import { managedKeys } from '../../libs/jwt-keys/src/keys/index.js';
import { memoryStore } from '../../libs/jwt-keys/src/stores/memory/memory-store.js';
import { newSecret } from '../support/fixtures.js';
import { cluster, DAY, HOUR, kids, signing, states } from './managed-cluster.js';
import { collect, faultOf, keyPair, linkTo } from './support.js';

describe('the schedule', () => {
  it('publishes, signs and retires as the clock moves, and says so', async () => {
    const { start, clock } = cluster();
    const keys = await start();
    const events = collect('rotation');
    const [first, second] = await kids(keys);
    clock.advance(DAY - 1);
    expect(await states(keys)).toEqual(['signing', 'published']);
    clock.advance(1);
    expect(await signing(keys)).toBe(second);
    clock.advance(359);
    expect(await states(keys)).toEqual(['verifying', 'signing', 'published']);
    clock.advance(1);
    const [, third] = await kids(keys);
    expect(await states(keys)).toEqual(['signing', 'published']);
    expect(events.map(({ change, kid }) => [change, kid])).toEqual([
      ['signing', second],
      ['published', third],
      ['retired', first],
    ]);
  });

  it('makes one ring between replicas that start together', async () => {
    const { start } = cluster();
    const replicas = await Promise.all(Array.from({ length: 5 }, () => start()));
    const first = await kids(replicas[0]!);
    expect(first).toHaveLength(2);
    for (const replica of replicas) expect(await kids(replica)).toEqual(first);
  });

  it('answers from memory, and never waits for a key to be made', async () => {
    const { start, clock } = cluster();
    const keys = await start();
    const { reads } = keys.link;
    expect(keys.current()).not.toBeInstanceOf(Promise);
    expect(keys.current()).toBe(keys.current());
    expect(keys.link.reads).toBe(reads);

    const stuck = vi.spyOn(generator, 'generateJwk').mockReturnValue(new Promise(() => {}));
    try {
      const signers = new Set<string>();
      for (let day = 0; day < 4; day++, clock.advance(DAY)) signers.add(await signing(keys));
      expect(stuck).toHaveBeenCalled();
      expect(signers.size).toBe(3);
    } finally {
      stuck.mockRestore();
    }
  });

  it('keeps a key for the longest tokens that any replica signs', async () => {
    const { start, clock } = cluster();
    const short = await start();
    await start({}, { tokenLifetime: 5 * HOUR });
    const first = await signing(short);
    clock.advance(DAY + 5 * HOUR);
    expect(await kids(short)).toContain(first);
    clock.advance(60);
    expect(await kids(short)).not.toContain(first);
  });

  it('moves to a new algorithm once verifiers know its key, and old replicas follow', async () => {
    const { start, clock } = cluster();
    const old = await start();
    await start({ alg: 'EdDSA' });
    clock.advance(359);
    expect((await old.signer()).alg).toBe('ES256');
    clock.advance(1);
    expect((await old.signer()).alg).toBe('EdDSA');
    clock.advance(2 * DAY);
    await vi.waitFor(async () => {
      clock.advance(10);
      expect((await old.list()).map(({ alg, state }) => `${alg} ${state}`)).toEqual([
        'EdDSA signing',
        'EdDSA published',
      ]);
    });
  });

  it('applies a changed rotateEvery to the key that signs', async () => {
    const { start, clock } = cluster();
    const began = clock.now();
    await start();
    for (const hours of [2, 100]) {
      const [, next] = await (await start({ rotateEvery: hours * HOUR })).list();
      expect(next!.signsFrom).toEqual(new Date(began + hours * HOUR * 1000));
    }
  });

  it('accepts earlier keys beside its own, and never signs with them', async () => {
    const { start } = cluster({
      alsoAccept: [{ kid: 'old', privateKey: keyPair('ec').privateKey }],
    });
    const keys = await start();
    expect(await states(keys)).toEqual(['signing', 'published', 'verifying']);
    expect((await keys.current()).candidates('ES256', 'old')).toHaveLength(1);
    await expect(keys.withdraw('old')).rejects.toThrow(/alsoAccept/);
  });
});

describe('rotate and withdraw', () => {
  it('rotates at once to a key that verifiers know, and otherwise waits for them', async () => {
    const { start, clock } = cluster();
    const keys = await start();
    const [, second] = await kids(keys);
    expect(await keys.rotate(false)).toMatchObject({ kid: second, state: 'signing' });
    const third = await keys.rotate(false);
    expect(third).toMatchObject({ state: 'published', signsFrom: new Date(clock.now() + 360_000) });
    expect(await keys.rotate(true)).toMatchObject({ kid: third.kid, state: 'signing' });
  });

  it('takes a withdrawn signer from every replica within 10 seconds', async () => {
    const { start, clock } = cluster();
    const [one, other] = [await start(), await start()];
    const [first, second] = await kids(one);
    const events = collect('rotation');
    await one.withdraw(first!);
    expect(events[0]).toEqual({ change: 'withdrawn', kid: first, alg: 'ES256' });
    expect(await kids(one)).toEqual([second, expect.any(String)]);
    clock.advance(10);
    expect(await kids(other)).toEqual(await kids(one));
    expect(await signing(other)).toBe(second);
    await other.withdraw(first!);
    await expect(other.withdraw('never-ours')).rejects.toThrow(/No managed key/);
  });

  it('replaces a withdrawn successor, and the signer goes on until that one is known', async () => {
    const { start, clock } = cluster();
    const keys = await start();
    const [first, second] = await kids(keys);
    clock.advance(DAY - 5);
    await keys.withdraw(second!);
    clock.advance(359);
    expect(await signing(keys)).toBe(first);
    clock.advance(1);
    expect([first, second]).not.toContain(await signing(keys));
  });
});

describe('encryptWith', () => {
  it('keeps the ring as a JWE, and prints no key', async () => {
    const { start, stored, encryptWith } = cluster();
    const keys = await start();
    const [header, ...parts] = stored()
      .split('.')
      .map((part) => Buffer.from(part, 'base64url').toString());
    expect(JSON.parse(header!)).toEqual({ alg: 'dir', enc: 'A256GCM' });
    expect(parts.join()).not.toMatch(/kty|signsFrom/);
    const shown = inspect(keys, { depth: null, showHidden: true });
    expect(shown).not.toContain(encryptWith);
    expect(shown).not.toMatch(/kty|[\w-]{40}/);
  });

  it('stops start-up when it is wrong or the record is damaged, and leaves the record', async () => {
    const { start, stored, setStored } = cluster();
    await start();
    const before = stored();
    await expect(start({ encryptWith: newSecret() })).rejects.toThrow(
      /no secret in `encryptWith` decrypts/,
    );
    expect(stored()).toBe(before);
    setStored('damaged');
    await expect(start()).rejects.toThrow(/is damaged/);
    expect(stored()).toBe('damaged');
  });

  it('opens format 1, and leaves a later format alone', async () => {
    const { start, clock, stored, setStored, encryptWith } = cluster();
    const now = clock.now();
    const jwk = { ...keyPair('ec').privateObject.export({ format: 'jwk' }), alg: 'ES256' };
    const times = {
      createdAt: now,
      knownFrom: now,
      signsFrom: now,
      tokenLifetime: 300_000,
      maxOutage: 86_400_000,
    };
    const policy = { alg: 'ES256', rotateEvery: 86_400_000, publishFor: 360_000 };
    const ring = {
      id: 'ring',
      revision: 1,
      policy,
      withdrawn: [],
      keys: [{ kid: 'a', jwk, ...times }],
    };
    const sealed = (version: number) =>
      new CompactEncrypt(Buffer.from(JSON.stringify({ version, ring })))
        .setProtectedHeader({ alg: 'dir', enc: 'A256GCM' })
        .encrypt(
          new Uint8Array(hkdfSync('sha256', encryptWith, '', 'nestjs-jwt-keys managed ring', 32)),
        );
    const later = await sealed(2);
    setStored(later);
    await expect(start()).rejects.toThrow(/a later release/);
    expect(stored()).toBe(later);
    setStored(await sealed(1));
    expect((await (await start()).signer()).publicJwk()).toMatchObject({ kid: 'a', x: jwk.x });
  });

  it('changes in a rolling deployment', async () => {
    const { start, clock, encryptWith: old } = cluster();
    const next = newSecret();
    const first = await signing(await start());
    const behind = await start({ encryptWith: [old, next] });
    await start({ encryptWith: [next, old] });
    clock.advance(10);
    await behind.rotate(false);
    expect(await kids(await start({ encryptWith: next }))).toContain(first);
    await expect(start({ encryptWith: old })).rejects.toThrow(/no secret/);
  });
});

describe('options', () => {
  const encryptWith = newSecret();
  it.each<[object, RegExp]>([
    [{ encryptWith: undefined }, /keys\.encryptWith: is missing.*probably unset/],
    [{ encryptWith: [] }, /keys\.encryptWith: is missing/],
    [{ encryptWith: [encryptWith, 'hunter2'] }, /keys\.encryptWith\[1\]: is shorter than 32 bytes/],
    [{ rotateEvery: '3600' }, /keys\.rotateEvery: '3600' has no unit/],
    [{ rotateEvery: 30 * DAY * 1000 }, /keys\.rotateEvery: must be at most/],
    [
      { rotateEvery: '10m', jwksMaxAge: '10m' },
      /keys\.jwksMaxAge: must be at least 60 s shorter than/,
    ],
    [{ rotateEvery: '1m', maxOutage: '1 day' }, /more than 200 keys/],
    [{ alg: 'none' }, /keys\.alg: must be one of/],
    [{ alsoAccept: [{ secret: undefined }] }, /keys\.alsoAccept\[0\]\.secret: is undefined/],
    [{ rotate: '1 day' }, /keys\.rotate: is not an option/],
  ])('names fault %#', async (options, expected) => {
    const keys = managedKeys({ encryptWith, ...options });
    const message = await faultOf({ keys }, { records: memoryStore() });
    expect(message).toMatch(expected);
    expect(message).not.toMatch(/hunter2|[\w-]{40}/);
  });

  it('needs a store that answers', async () => {
    const keys = managedKeys({ encryptWith });
    expect(await faultOf({ keys })).toMatch(/keys: managedKeys keeps its key ring in `store`/);
    const link = Object.assign(linkTo(memoryStore()), { isUp: false });
    expect(await faultOf({ keys }, { records: link.store })).toMatch(
      /cannot open.*connection refused/,
    );
  });
});
