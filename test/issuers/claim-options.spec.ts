import { Controller, Get } from '@nestjs/common';
import { HasGroup, type IssuerOptions, not, Permissions } from 'nestjs-jwt-keys';
import { describe, expect, it, vi } from 'vitest';
import { newSecret } from '../support/fixtures.js';
import { refused, startOffline } from './fake-network.js';
import { AUDIENCE } from './provider.js';

const iss = 'https://id.example';
const secret = newSecret();
const key = { alg: 'HS256', privateKey: Buffer.from(secret) };

@Controller()
class ForumController {
  @Get('forum')
  @Permissions(not(HasGroup('banned')))
  forum() {}
}

async function start(entry: Partial<IssuerOptions>) {
  const api = await startOffline(
    { issuer: iss, audience: AUDIENCE, keys: [{ secret }], ...entry },
    {},
    { controllers: [ForumController] },
  );
  const send = (claims: object, path?: string) => api.ask(api.sign(key, { iss, ...claims }), path);
  return { ...api, send };
}

describe('a function as a claim option', () => {
  it('computes each field of the user, and the audience', async () => {
    const api = await start({
      audienceClaim: (claims) => claims.azp ?? claims.aud,
      subjectClaim: (claims) => claims.sub ?? claims.client_id,
      usernameClaim: (claims) => claims.email,
      groupsClaim: (claims) => Object.keys(claims.roles ?? {}),
      rolesClaim: (claims) => claims.level,
      permissionsClaim: (claims) => claims.may,
      scopeClaim: (claims) => claims.limits,
    });
    const claims = { email: 'a@b', roles: { editors: {} }, level: 2, may: 'x y', limits: 'z' };
    expect((await api.send(claims)).body).toEqual({
      id: `${iss}#ada`,
      username: 'a@b',
      groups: ['editors'],
      roles: [2],
      permissions: ['x', 'y'],
      scope: ['z'],
    });
    expect((await api.send({ sub: undefined, client_id: 7 })).body.id).toBe(`${iss}#7`);
    expect(await api.send({ sub: undefined })).toMatchObject(
      refused('`issuers[0].subjectClaim`', 'token_without_user'),
    );
    expect(await api.send({ azp: 'other' })).toMatchObject(refused('found "other"'));
    expect((await api.send({ limits: 'songs:read' }, '/read')).status).toBe(200);
    expect((await api.send({ scope: 'songs:read' }, '/read')).status).toBe(403);
  });

  it('sees only verified tokens, and is a 500 if it throws or returns a promise', async () => {
    const subjectClaim = vi.fn((): unknown => Promise.reject(new Error('late')));
    const api = await start({ subjectClaim });
    const otherKey = { ...key, privateKey: Buffer.from(newSecret()) };
    expect(await api.status(api.sign(otherKey, { iss }))).toBe(401);
    expect(subjectClaim).not.toHaveBeenCalled();

    expect((await api.send({})).status).toBe(500);
    expect(api.logs.join()).toContain('`issuers[0].subjectClaim` returned a promise');
    subjectClaim.mockImplementation(() => JSON.parse('{'));
    expect((await api.send({})).status).toBe(500);
  });

  it('cannot make an unreadable or incomplete list count as complete', async () => {
    const api = await start({ groupsClaim: (claims) => claims.groups ?? [] });
    const status = async (claims: object) => (await api.send(claims, '/forum')).status;
    expect(await status({ groups: ['fans'], _claim_names: { address: 'src1' } })).toBe(200);
    expect(await status({ groups: { banned: true } })).toBe(403);
    expect(await status({ _claim_names: { groups: 'src1' } })).toBe(403);
    expect(await status({ hasgroups: true })).toBe(403);
  });
});

describe('allowMissingAudience', () => {
  it.each([['app.id'], [['app', 'id']]])('checks an audience at the path %j', async (path) => {
    const api = await start({ allowMissingAudience: true, audienceClaim: path });
    expect((await api.send({ aud: undefined, app: { id: AUDIENCE } })).status).toBe(200);
    expect(await api.send({ aud: undefined, app: { id: 'billing' } })).toMatchObject(
      refused('found "billing"'),
    );
  });

  it.each([
    [{}, 200],
    [{ audience: undefined }, 401],
    [{ audienceClaim: 'client_id' }, 200],
  ])("accepts no audience, but never another API's, with %j", async (entry, ours) => {
    const api = await start({ allowMissingAudience: true, ...entry });
    expect((await api.send({ aud: undefined })).status).toBe(200);
    expect((await api.send({ aud: AUDIENCE })).status).toBe(ours);
    for (const aud of ['billing', ['billing'], [], '']) {
      expect((await api.send({ aud })).status).toBe(401);
    }
  });
});
