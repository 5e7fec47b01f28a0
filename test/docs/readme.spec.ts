import * as common from '@nestjs/common';
import * as library from 'nestjs-jwt-keys';
import { expect, it, onTestFinished, vi } from 'vitest';
import { loadAppModule } from '../authentication/passport-steps.js';
import { startApp } from '../support/app.js';
import { newKeyPair } from '../support/fixtures.js';
import { readPage } from './markdown.js';
import { snippetsOf } from './snippets.js';

it("gives the responses that the README's table shows", async () => {
  const pem = newKeyPair('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' });
  vi.stubEnv('JWT_KEY', pem as string);
  onTestFinished(() => void vi.unstubAllEnvs());
  const sources = { 'app.module.ts': snippetsOf(readPage('README.md'))[0]!.code };
  const AppModule = loadAppModule(sources, {
    '@nestjs/common': common,
    'nestjs-jwt-keys': library,
  });
  const { get, post, logs } = await startApp('express', { imports: [AppModule] });
  expect(logs.filter((line) => !line.startsWith('log'))).toEqual([]);

  expect((await get('/me')).status).toBe(401);
  const json = { username: 'alice', password: 'a-long-passphrase' };
  const first = (await post('/auth/token', { json })).body;
  expect(Object.keys(first)).toEqual(['access_token', 'refresh_token', 'token_type', 'expires_in']);
  expect((await get('/me', { token: first.access_token })).body.username).toBe('alice');
  expect((await get('/reports', { token: first.access_token })).status).toBe(403);
  const refresh = ({ refresh_token }) => post('/auth/refresh', { json: { refresh_token } });
  const second = (await refresh(first)).body;
  expect((await post('/auth/logout', { token: second.access_token })).status).toBe(204);
  expect((await get('/me', { token: second.access_token })).status).toBe(401);
  expect((await refresh(second)).status).toBe(401);
});
