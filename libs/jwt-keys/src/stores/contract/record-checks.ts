import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import type { RecordChange } from '../store.js';
import { type Checks, concurrently, TRICKY_STRINGS } from './check-helpers.js';

// The records expire, so that the checks leave almost nothing behind on a long-lived server.
const ttlMs = 600_000;

export const RECORD_CHECKS: Checks = {
  async 'reads what was written, in the order asked, until it is deleted'({ store }) {
    const group = randomUUID();
    const changes = [
      { name: 'a', value: '1' },
      { name: 'b', value: '' },
    ];
    assert.equal(await store.write(group, changes), true);
    assert.deepEqual(await store.read(group, ['b', 'c', 'a', 'b']), ['', null, '1', '']);
    assert.deepEqual(await store.read(group, []), []);
    assert.deepEqual(await store.read(randomUUID(), ['a']), [null]);
    const deletions = ['a', 'b', 'c'].map((name) => ({ name, value: null }));
    assert.equal(await store.write(group, deletions), true);
    assert.deepEqual(await store.read(group, ['a', 'b']), [null, null]);
  },

  async 'makes every change or none'({ store }) {
    const group = randomUUID();
    await store.write(group, [{ name: 'a', value: '', ttlMs }]);
    const writeIf = async (condition: RecordChange): Promise<boolean> =>
      store.write(group, [{ name: 'b', value: 'new', ttlMs }, condition]);
    assert.equal(await writeIf({ name: 'a', expect: null, value: 'x' }), false);
    assert.equal(await writeIf({ name: 'a', expect: 'other', value: null }), false);
    assert.equal(await writeIf({ name: 'missing', expect: '' }), false);
    assert.deepEqual(await store.read(group, ['a', 'b']), ['', null]);
    assert.equal(await writeIf({ name: 'a', expect: '' }), true);
    assert.equal(await writeIf({ name: 'missing', expect: null }), true);
    assert.deepEqual(await store.read(group, ['a', 'b', 'missing']), ['', 'new', null]);
  },

  async 'expires a record by its latest write alone'({ store, wait }) {
    const group = randomUUID();
    const names = ['brief', 'checked', 'renewed', 'lasting'];
    const brief = names.map((name) => ({ name, value: 'old', ttlMs: 150 }));
    await store.write(group, brief);
    await store.write(group, [{ name: 'checked', expect: 'old' }]);
    await store.write(group, [
      { name: 'renewed', value: 'new', ttlMs: 400 * 86_400_000 },
      { name: 'lasting', value: 'new' },
    ]);
    await wait(160);
    assert.deepEqual(await store.read(group, names), [null, null, 'new', 'new']);
    assert.equal(await store.write(group, [{ name: 'brief', expect: 'old' }]), false);
    assert.equal(await store.write(group, [{ name: 'brief', expect: null, value: 'again' }]), true);
    assert.deepEqual(await store.read(group, ['brief']), ['again']);
    const deletions = names.map((name) => ({ name, value: null }));
    await store.write(group, deletions);
  },

  async 'lets one of many writers win, for a missing record and for a present one'({ store }) {
    const group = randomUUID();
    let expect: string | null = null;
    for (const round of ['create', 'replace']) {
      const change = { name: 'a', expect, ttlMs };
      const won: boolean[] = await concurrently(30, (index) =>
        store.write(group, [{ ...change, value: round + index }]),
      );
      assert.equal(won.filter(Boolean).length, 1);
      expect = round + won.indexOf(true);
      assert.deepEqual(await store.read(group, ['a']), [expect]);
    }
  },

  async 'lets no other write change an expected record during a write'({ store }) {
    const group = randomUUID();
    const won = await concurrently(30, (index) =>
      store.write(group, [
        { name: String(index ^ 1), expect: null },
        { name: String(index), value: 'taken', ttlMs },
      ]),
    );
    for (let index = 0; index < 30; index += 2) assert.notEqual(won[index], won[index + 1]);
  },

  async 'never shows half of a write'({ store }) {
    const group = randomUUID();
    await concurrently(30, async (index) => {
      const changes = ['a', 'b'].map((name) => ({ name, value: String(index), ttlMs }));
      await store.write(group, changes);
      const [a, b] = await store.read(group, ['a', 'b']);
      assert.ok(a !== null && a === b, `It read ${a} beside ${b}.`);
    });
  },

  async 'stores any string unchanged, and keeps different groups and names apart'({ store }) {
    const run = randomUUID();
    const changes = TRICKY_STRINGS.map((text) => ({
      name: text,
      expect: null,
      value: text,
      ttlMs,
    }));
    assert.equal(await store.write(run, changes), true);
    assert.deepEqual(await store.read(run, TRICKY_STRINGS), TRICKY_STRINGS);
    const unchanged = TRICKY_STRINGS.map((text) => ({ name: text, expect: text }));
    assert.equal(await store.write(run, unchanged), true);

    const claim = async (group: string, name: string): Promise<void> => {
      const pair = [name, `${name}.`].map((one) => ({ name: one, expect: null, value: '', ttlMs }));
      assert.ok(await store.write(group, pair), `${JSON.stringify(group.slice(0, 50))} collides.`);
    };
    for (const group of TRICKY_STRINGS) await claim(group, run);
    for (const separator of ['', ':', '}:', '/', '\0']) {
      await claim(`${run}x${separator}y`, 'z');
      await claim(`${run}x`, `y${separator}z`);
    }
  },

  async 'takes a large record, and many names at once'({ store }) {
    const group = randomUUID();
    const names = Array.from({ length: 500 }, (_, index) => String(index));
    const values = names.map((name) => (name === '7' ? randomUUID().repeat(10_000) : name));
    const changes = names.map((name, index) => ({ name, value: values[index], ttlMs }));
    assert.equal(await store.write(group, changes), true);
    assert.deepEqual(await store.read(group, names), values);
  },
};
