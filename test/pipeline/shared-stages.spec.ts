import { Controller, Get } from '@nestjs/common';
import {
  Authentication,
  type AuthRequest,
  BasicAuthentication,
  IsAdminUser,
  IsAuthenticated,
  JwtAuthentication,
  memoryStore,
  not,
  PermanentToken,
  Permissions,
  ScopedRateThrottle,
  Throttle,
  ThrottleScope,
  UserRateThrottle,
} from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { ADAPTERS, type Adapter, type Call } from '../support/app.js';
import { startWith } from '../throttling/support.js';

const namesake = (answer: boolean) => ({ name: 'Namesake', hasPermission: () => answer });

class UsersOnlyThrottle extends UserRateThrottle {
  override key(request: AuthRequest) {
    return request.user && super.key(request);
  }
}

@Controller()
@Permissions(IsAuthenticated)
class AlikeController {
  @Get('jwt') jwt() {}
  @Get('no-chain') @Authentication() noChain() {}
  @Get('jwt-first') @Authentication(JwtAuthentication, BasicAuthentication) jwtFirst() {}
  @Get('basic-first') @Authentication(BasicAuthentication, JwtAuthentication) basicFirst() {}
  @Get('permanent') permanent(@PermanentToken() _token: string) {}

  @Get('staff') @Permissions(IsAdminUser) staff() {}
  @Get('not-staff') @Permissions(not(IsAdminUser)) notStaff() {}
  @Get('longer') @Permissions(IsAuthenticated, IsAdminUser) longer() {}
  @Get('yes') @Permissions(namesake(true)) yes() {}
  @Get('no') @Permissions(namesake(false)) no() {}
}

@Controller()
class CountedController {
  @Get('own-1') @Throttle('2/min') own1() {}
  @Get('own-2') @Throttle('2/min') own2() {}
  @Get('audio') @Throttle(ScopedRateThrottle) @ThrottleScope('audio') audio() {}
  @Get('video') @Throttle(ScopedRateThrottle) @ThrottleScope('video') video() {}
  @Get('anyone') @Throttle(UserRateThrottle) anyone() {}
  @Get('users') @Throttle(UsersOnlyThrottle) users() {}
}

async function start(adapter: Adapter) {
  const rates = { audio: '3/min', video: '4/min', user: '5/min' };
  const app = await startWith(
    adapter,
    { rates, devices: true, store: memoryStore() },
    { controllers: [AlikeController, CountedController] },
  );
  const statuses = (paths: string[], call?: Call) =>
    Promise.all(paths.map(async (path) => (await app.get(`/${path}`, call)).status));
  return { ...app, statuses };
}

// Routes with the very same policies run the same objects, so each of these differs in one thing.
describe.each(ADAPTERS)('routes that are nearly alike, on %s', (adapter) => {
  it('keep their own authenticators, in their own order', async () => {
    const app = await start(adapter);
    const challenge = async (path: string) => (await app.get(path)).headers['www-authenticate'];

    expect(await challenge('/jwt-first')).toMatch(/^Bearer/);
    expect(await challenge('/basic-first')).toMatch(/^Basic/);
    expect((await app.get('/jwt')).body.code).toBe('not_authenticated');
    expect((await app.get('/no-chain')).body.code).toBe('permission_denied');
  });

  it('take a permanent token only where the handler asks for it', async () => {
    const app = await start(adapter);
    const call = { ...(await app.as('member')), headers: { 'permanent-token': 'secret' } };

    expect(await app.statuses(['jwt', 'permanent'], call)).toEqual([400, 200]);
  });

  it('keep their own permissions, even under one name', async () => {
    const app = await start(adapter);
    const paths = ['jwt', 'staff', 'not-staff', 'longer', 'yes', 'no'];

    expect(await app.statuses(paths, await app.as('member'))).toEqual([
      200, 403, 200, 403, 200, 403,
    ]);
    expect(await app.statuses(paths, await app.as('staff'))).toEqual([
      200, 200, 403, 200, 200, 403,
    ]);
  });

  it('keep their own counts, scopes and throttles', async () => {
    const app = await start(adapter);
    const admitted = [];
    for (const path of ['own-1', 'own-2', 'audio', 'video', 'anyone', 'users']) {
      admitted.push(await app.admitted(`/${path}`));
    }

    expect(admitted).toEqual([2, 2, 3, 4, 5, 10]);
  });
});
