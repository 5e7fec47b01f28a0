import * as casl from '@casl/ability';
import * as common from '@nestjs/common';
import * as library from 'nestjs-jwt-keys';
import { expect, it } from 'vitest';
import { startWith } from '../authentication/support.js';
import { runRecipe } from '../from-django/recipes.js';

const MODULES: Record<string, object> = {
  '@casl/ability': casl,
  '@nestjs/common': common,
  'nestjs-jwt-keys': library,
};

it('runs the CASL recipe of docs/permissions.md', async () => {
  const rows = [
    { id: 0, authorId: 1, isPublished: true },
    { id: 1, authorId: 1, isPublished: false },
    { id: 2, authorId: 2, isPublished: false },
  ];
  const { AbilityFactory, ArticlesController } = runRecipe('docs/permissions.md', 'CASL', {
    require: (name: string) => MODULES[name],
    articles: { all: () => rows, find: (id: string) => rows[Number(id)] },
  });
  const setup = { controllers: [ArticlesController], providers: [AbilityFactory] };
  const app = await startWith('express', {}, setup);
  const accessOf = async (name?: string) => {
    const call = name ? { token: await app.issue(name) } : {};
    const updates = [0, 1, 2, 9].map((id) => app.send('PATCH', `/articles/${id}`, call));
    return {
      updates: (await Promise.all(updates)).map(({ status }) => status),
      listed: (await app.get('/articles', call)).body.map(({ id }: any) => id),
    };
  };

  expect(await accessOf()).toEqual({ listed: [0], updates: [401, 401, 401, 401] });
  expect(await accessOf('member')).toEqual({ listed: [0, 1], updates: [403, 200, 403, 404] });
  expect(await accessOf('staff')).toEqual({ listed: [0, 1, 2], updates: [200, 200, 200, 404] });
  expect(app.logs.filter((line) => line.startsWith('warn'))).toEqual([]);
});
