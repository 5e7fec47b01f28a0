import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { REFUSALS } from '../../libs/jwt-keys/src/errors/refusal-codes.js';
import { Settings } from '../../libs/jwt-keys/src/module/settings.js';
import { newSecret } from '../support/fixtures.js';

const page = (name: string) => readFileSync(new URL(`../../docs/${name}`, import.meta.url), 'utf8');

it('documents every error code with its status, and no other', () => {
  const rows = [...page('errors.md').matchAll(/^\| `(\w+)` +\| (\d{3}) /gm)];
  const documented = Object.fromEntries(
    rows.map(([, code, status]) => [code, { status: Number(status) }]),
  );
  expect(REFUSALS).toMatchObject(documented);
  expect(Object.keys(documented).sort()).toEqual(Object.keys(REFUSALS).sort());
});

it('documents every option that the module reads', () => {
  const names: string[] = [];
  const recording = (options: object, prefix: string) =>
    new Proxy(options, {
      get: (target, name) => (names.push(prefix + String(name)), Reflect.get(target, name)),
    });
  new Settings(recording({ keys: [{ secret: newSecret() }], jwt: recording({}, 'jwt.') }, ''));
  expect(names).toEqual(expect.arrayContaining(['keys', 'jwt.expiresIn']));
  const reference = page('options.md');
  expect(
    names.filter((name: string) => name !== 'jwt' && !reference.includes(`\`${name}\``)),
  ).toEqual([]);
});
