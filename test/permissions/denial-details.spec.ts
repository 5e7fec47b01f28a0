import { Controller, Get } from '@nestjs/common';
import { not, type Permission, Permissions, TokenService } from 'nestjs-jwt-keys';
import { testKeys } from 'nestjs-jwt-keys/testing';
import { expect, it } from 'vitest';
import { startApp } from '../support/app.js';

const rule = (isAllowed: boolean): Permission => ({
  hasPermission: () => isAllowed,
  denialDetailFor: () => ({ reason: 'the plan has ended', scopes: ['billing'] }),
});

@Controller()
class BillsController {
  @Get('plain') @Permissions(rule(false)) plain() {}
  @Get('negated') @Permissions(not(rule(true))) negated() {}
}

it("logs the reason from a user's `denialDetailFor`, and sends its scopes", async () => {
  const { app, get, logs } = await startApp('express', {
    controllers: [BillsController],
    options: { keys: testKeys(), debug: true },
  });
  const token = await app.get(TokenService).issue({ id: 1 });

  const { status, headers, body } = await get('/plain', { token });
  expect(status).toBe(403);
  expect(headers['www-authenticate']).toContain('error="insufficient_scope", scope="billing"');
  expect(logs.join('\n')).toContain('did not pass: the plan has ended');
  expect(JSON.stringify(body)).not.toContain('the plan has ended');
  expect((await get('/negated', { token })).headers['www-authenticate']).toBeUndefined();
});
