// Builds the Prisma recipe of docs/recipes.md with a generated client, and runs it on Postgres.
import { mkdirSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, expect, it, onTestFinished } from 'vitest';
import { readPage } from '../docs/markdown.js';
import { POSTGRES, startPostgres } from '../support/postgres.js';
import { describeWith } from '../support/programs.js';
import { removeWorkspace, ROOT, run, WORKSPACE, write } from './workspace.js';

const PROJECT = join(WORKSPACE, 'prisma');
const LINKED = ['@nestjs/common', '@nestjs/core', '@nestjs/platform-express'];

const MAIN = `
import { Controller, Get, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { CurrentUser, hashPassword, JwtKeysModule } from 'nestjs-jwt-keys';
import { actingAs, testKeys } from 'nestjs-jwt-keys/testing';
import { PrismaService, UsersService } from './users.service.js';

@Controller()
class Me {
  @Get('me') me(@CurrentUser() user: object) { return user; }
}

@Module({
  imports: [JwtKeysModule.forRoot({ keys: testKeys(), users: UsersService, endpoints: true })],
  controllers: [Me],
  providers: [PrismaService, UsersService],
})
class AppModule {}

const app = await NestFactory.create(AppModule, { logger: ['error'] });
await app.listen(0, '127.0.0.1');
const url = await app.getUrl();
const data = { username: 'alice', passwordHash: await hashPassword('right') };
await app.get(PrismaService).user.create({ data });

const logIn = (username: string, password: string) =>
  fetch(url + '/auth/token', { method: 'POST', body: new URLSearchParams({ username, password }) });
const me = (headers: Record<string, string>) => fetch(url + '/me', { headers });
const { token } = (await (await logIn('alice', 'right')).json()) as { token: string };
const user = await (await me({ authorization: 'Bearer ' + token })).json();
const logins = [(await logIn('alice', 'wrong')).status, (await logIn('bob', 'right')).status];
const ids: Record<string, number> = {};
for (const id of ['1', '2', 'abc', '1.5', '0x1', '2147483648']) {
  ids[id] = (await me(await actingAs(app, { id }))).status;
}
await app.close();
console.log(JSON.stringify({ user, logins, ids }));
`;

afterAll(removeWorkspace);

async function build(): Promise<void> {
  const dependencies = { prisma: '7', '@prisma/client': '7', '@prisma/adapter-pg': '7' };
  write(join(PROJECT, 'package.json'), { private: true, type: 'module', dependencies });
  const flags = '--prefer-offline --no-audit --no-fund --ignore-scripts'.split(' ');
  await Promise.all([
    run(PROJECT, ['npm', 'install', ...flags]),
    run(ROOT, [process.execPath, 'scripts/make.js', 'esm']),
  ]);
  for (const name of ['nestjs-jwt-keys', ...LINKED]) {
    const link = join(PROJECT, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(LINKED.includes(name) ? join(ROOT, 'node_modules', name) : ROOT, link, 'junction');
  }

  for (const { code } of readPage('docs/recipes.md').blocks) {
    if (!code.includes('generated/prisma')) continue;
    write(join(PROJECT, /^\/\/ (\S+)/.exec(code)![1]!), code);
  }
  write(join(PROJECT, 'src/main.ts'), MAIN);
  write(join(PROJECT, 'tsconfig.json'), {
    extends: join(ROOT, 'tsconfig.json'),
    compilerOptions: { paths: {}, rootDir: 'src', outDir: 'dist' },
    include: ['src'],
  });
  // Only migrations run the schema engine. Naming a file for it keeps Prisma from downloading one.
  write(join(PROJECT, 'unused-engine'), '');
  await run(PROJECT, [process.execPath, 'node_modules/prisma/build/index.js', 'generate'], {
    PRISMA_SCHEMA_ENGINE_BINARY: join(PROJECT, 'unused-engine'),
    CHECKPOINT_DISABLE: '1',
  });
  await run(PROJECT, [process.execPath, join(ROOT, 'node_modules/typescript/bin/tsc')]);
}

describeWith(POSTGRES, 'the Prisma recipe', () => {
  it('compiles, logs in, hides the hash, and gives 401 for an id that is not an Int', async () => {
    await build();
    const postgres = await startPostgres();
    onTestFinished(() => postgres.stop());
    await postgres.query(`CREATE TABLE "User" (id serial PRIMARY KEY, username text UNIQUE,
      "passwordHash" text, role text, "isActive" boolean)`);
    const env = { DATABASE_URL: postgres.url };
    expect(JSON.parse(await run(PROJECT, [process.execPath, 'dist/main.js'], env))).toEqual({
      user: { id: 1, username: 'alice', role: 'member', isActive: true },
      logins: [400, 400],
      ids: { 1: 200, 2: 401, abc: 401, '1.5': 401, '0x1': 401, 2147483648: 401 },
    });
  });
});
