import {
  applyDecorators,
  type CanActivate,
  Controller,
  type ExecutionContext,
  Get,
  Injectable,
  Req,
  type Type,
  UseGuards,
} from '@nestjs/common';
import { AuthGuard, PassportStrategy } from '@nestjs/passport';
import { ThrottlerGuard, ThrottlerModule } from '@nestjs/throttler';
import { SignJWT } from 'jose';
import {
  HasGroup,
  type JwtKeysOptions,
  Permissions,
  PipelineGuard,
  Throttle,
  TokenService,
  type UserProvider,
  type VerifiedClaims,
} from 'nestjs-jwt-keys';
import { JwtKeysStrategy } from 'nestjs-jwt-keys/passport';
import { ExtractJwt, Strategy } from 'passport-jwt';
import { describe, expect, it } from 'vitest';
import { ADAPTERS, type Adapter, startApp } from '../support/app.js';
import { newSecret } from '../support/fixtures.js';

const SECRET = newSecret();
const LIMITS = { limit: 3, ttl: 60_000 };
const ACCOUNTS = [
  { id: 1, banned: false, roles: ['editor'] },
  { id: 2, banned: false, roles: [] },
  { id: 3, banned: true, roles: ['editor'] },
];

function userOf(id: unknown) {
  const account = ACCOUNTS.find((one) => String(one.id) === String(id));
  return account && { ...account, userId: account.id };
}

function validate({ sub }: VerifiedClaims) {
  const user = userOf(sub);
  return user?.banned ? null : user;
}

@Injectable()
class OldStrategy extends PassportStrategy(Strategy) {
  constructor() {
    super({ jwtFromRequest: ExtractJwt.fromAuthHeaderAsBearerToken(), secretOrKey: SECRET });
  }
  validate(claims: VerifiedClaims) {
    return validate(claims);
  }
}

@Injectable()
class ValidatingStrategy extends JwtKeysStrategy {
  override validate(claims: VerifiedClaims) {
    return validate(claims);
  }
}

@Injectable()
class Accounts implements UserProvider {
  async findById(id: string) {
    const user = userOf(id);
    return user && { ...user, isActive: !user.banned, groups: user.roles };
  }
}

const rolesGuard: CanActivate = {
  canActivate: (context: ExecutionContext) =>
    context.switchToHttp().getRequest().user.roles.includes('editor'),
};

const OLD_ROUTE = UseGuards(AuthGuard('jwt'), rolesGuard, ThrottlerGuard);
const POLICIES = applyDecorators(Permissions(HasGroup('editor')), Throttle({ default: LIMITS }));

interface Step {
  options?: JwtKeysOptions<any>;
  strategy?: Type;
  route: MethodDecorator;
}

const options = { keys: [{ alg: 'HS256', secret: SECRET }] } as const;
const withUsers = { ...options, users: Accounts, global: false };

/** The steps of docs/from-passport.md. */
const STEPS = {
  'before the move': { strategy: OldStrategy, route: OLD_ROUTE },
  'verifying with the key ring': {
    options: { ...options, global: false },
    strategy: ValidatingStrategy,
    route: OLD_ROUTE,
  },
  'with `validate` in `users`': { options: withUsers, strategy: JwtKeysStrategy, route: OLD_ROUTE },
  'with the route moved': {
    options: withUsers,
    strategy: JwtKeysStrategy,
    route: applyDecorators(UseGuards(PipelineGuard), POLICIES),
  },
  'guarding everything': { options: { ...withUsers, global: true }, route: POLICIES },
} satisfies Record<string, Step>;

function start(adapter: Adapter, step: Step) {
  @Controller('reports')
  class ReportsController {
    @Get()
    @step.route
    list(@Req() request: any) {
      return { by: request.user.userId };
    }
  }
  return startApp(adapter, {
    options: step.options,
    imports: [ThrottlerModule.forRoot([LIMITS])],
    providers: step.strategy ? [step.strategy] : [],
    controllers: [ReportsController],
  });
}

/** As @nestjs/jwt signs: no key id, and the account's number as `sub`. */
const oldToken = (sub: any, secret = SECRET) =>
  new SignJWT({ sub })
    .setProtectedHeader({ alg: 'HS256', typ: 'JWT' })
    .setIssuedAt()
    .setExpirationTime('1h')
    .sign(Buffer.from(secret));

describe.each(ADAPTERS)('coming from passport-jwt, on %s', (adapter) => {
  it.each(Object.entries<Step>(STEPS))('old tokens get the same answers %s', async (_, step) => {
    const app = await start(adapter, step);
    const ask = async (token?: Promise<string>) => {
      const { status, body } = await app.get('/reports', { token: await token });
      return status === 200 ? body : status;
    };

    const refused = [undefined, oldToken(1, newSecret()), oldToken(2), oldToken(3), oldToken(4)];
    expect(await Promise.all(refused.map(ask))).toEqual([401, 401, 403, 401, 401]);
    const editor = [];
    for (let sent = 0; sent < 4; sent++) editor.push(await ask(oldToken(1)));
    expect(editor).toEqual([{ by: 1 }, { by: 1 }, { by: 1 }, 429]);
  });

  it('a replica that has not moved yet takes the tokens of one that has', async () => {
    const moved = await start(adapter, STEPS['verifying with the key ring']);
    const token = await moved.app.get(TokenService).issue({ id: 1 });
    await moved.close();

    const old = await start(adapter, STEPS['before the move']);
    expect((await old.get('/reports', { token })).body).toEqual({ by: 1 });
  });
});
