// The guards that the library is measured against.
import { createPublicKey, createSecretKey, webcrypto } from 'node:crypto';
import { ThrottlerStorageRedisService } from '@nest-lab/throttler-storage-redis';
import {
  type CanActivate,
  type ExecutionContext,
  ForbiddenException,
  HttpException,
  Injectable,
  SetMetadata,
  UnauthorizedException,
} from '@nestjs/common';
import { APP_GUARD, Reflector } from '@nestjs/core';
import { AuthGuard, PassportStrategy } from '@nestjs/passport';
import { ThrottlerGuard, ThrottlerModule } from '@nestjs/throttler';
import { createDecoder, createVerifier } from 'fast-jwt';
import { importSPKI, jwtVerify } from 'jose';
import { ExtractJwt, Strategy } from 'passport-jwt';
import { RateLimiterMemory, RateLimiterRedis, RateLimiterRes } from 'rate-limiter-flexible';
import { connect, GROUP, type StackSetup, type Wiring } from './setup.js';
import type { FindUser } from './users-table.js';

@Injectable()
class RolesGuard implements CanActivate {
  constructor(private readonly reflector: Reflector) {}

  canActivate(context: ExecutionContext) {
    const roles = this.reflector.getAllAndOverride<string[]>('roles', [
      context.getHandler(),
      context.getClass(),
    ]);
    const { user } = context.switchToHttp().getRequest();
    return roles.some((role) => user.groups.includes(role));
  }
}

/** passport-jwt, a roles guard and @nestjs/throttler, as Nest's guides put them together. */
export function usual(setup: StackSetup, { keyObject = false, redis = false }): Wiring {
  const { alg, key, rate } = setup;
  const parsed = alg === 'HS256' ? createSecretKey(Buffer.from(key)) : createPublicKey(key);
  @Injectable()
  class JwtStrategy extends PassportStrategy(Strategy) {
    constructor() {
      const secretOrKey: any = keyObject ? parsed : key;
      super({
        jwtFromRequest: ExtractJwt.fromAuthHeaderAsBearerToken(),
        secretOrKey,
        algorithms: [alg],
      });
    }
    validate(claims: object) {
      return claims;
    }
  }
  const throttler = ThrottlerModule.forRoot({
    throttlers: [{ limit: rate.limit, ttl: rate.seconds * 1000 }],
    getTracker: (request) => request.user.sub,
    storage: redis ? new ThrottlerStorageRedisService(connect(setup)) : undefined,
  });
  const guards = [AuthGuard('jwt'), RolesGuard, ThrottlerGuard];
  return {
    imports: [throttler],
    providers: [JwtStrategy, ...guards.map((useClass) => ({ provide: APP_GUARD, useClass }))],
    decorator: SetMetadata('roles', [GROUP]),
  };
}

/** The leanest guard: no decorators to read, no headers to send, one `await` if `verify` allows. */
function handWritten({ rate }: StackSetup, verify: (token: string) => any): Wiring {
  const limiter = new RateLimiterMemory({ points: rate.limit, duration: rate.seconds });
  const guard: CanActivate = {
    async canActivate(context) {
      const request = context.getArgByIndex(0);
      const header = request.headers.authorization;
      if (!header?.startsWith('Bearer ')) throw new UnauthorizedException();
      try {
        const verified = verify(header.slice(7));
        request.user = verified instanceof Promise ? (await verified).payload : verified;
      } catch {
        throw new UnauthorizedException();
      }
      if (!request.user.groups.includes(GROUP)) throw new ForbiddenException();
      try {
        await limiter.consume(request.user.sub);
      } catch {
        throw new HttpException('Too Many Requests', 429);
      }
      return true;
    },
  };
  return { providers: [{ provide: APP_GUARD, useValue: guard }] };
}

// The default cache of fast-jwt has 1,000 places, and would not hold the 2,000 tokens.
const fastJwtVerifier = ({ alg, key }: StackSetup, cache: number | false = 10_000) =>
  createVerifier({ key, algorithms: [alg], cache });

export function onFastJwt(setup: StackSetup, cache?: false): Wiring {
  return handWritten(setup, fastJwtVerifier(setup, cache));
}

export async function onJose(setup: StackSetup): Promise<Wiring> {
  const { alg, key } = setup;
  const hmac = { name: 'HMAC', hash: 'SHA-256' };
  const imported = await (alg === 'HS256'
    ? webcrypto.subtle.importKey('raw', Buffer.from(key), hmac, false, ['verify'])
    : importSPKI(key, alg));
  const options = { algorithms: [alg] };
  return handWritten(setup, (token) => jwtVerify(token, imported, options));
}

/** The guard on fast-jwt with the user from Postgres, and with revocation and counts in Redis. */
export function inProduction(setup: StackSetup, findUser: FindUser): Wiring {
  const verify = fastJwtVerifier(setup);
  // The library sends the commands of concurrent requests together, so this guard does too.
  const redis = connect(setup, true);
  const { limit: points, seconds: duration } = setup.rate;
  const limiter = new RateLimiterRedis({ storeClient: redis, points, duration });
  const guard: CanActivate = {
    async canActivate(context) {
      const request = context.getArgByIndex(0);
      const header = request.headers.authorization;
      if (!header?.startsWith('Bearer ')) throw new UnauthorizedException();
      let claims;
      try {
        claims = verify(header.slice(7));
      } catch {
        throw new UnauthorizedException();
      }
      const [revoked, loggedOutAt] = await redis.mget(`jti:${claims.jti}`, `logout:${claims.sub}`);
      if (revoked || claims.iat * 1000 <= Number(loggedOutAt)) throw new UnauthorizedException();
      const user = (request.user = await findUser(claims.sub));
      if (!user?.isActive) throw new UnauthorizedException();
      if (!user.groups.includes(GROUP)) throw new ForbiddenException();
      try {
        await limiter.consume(user.id);
      } catch (error) {
        throw error instanceof RateLimiterRes ? new HttpException('Too Many Requests', 429) : error;
      }
      return true;
    },
  };
  return {
    providers: [{ provide: APP_GUARD, useValue: guard }],
    actions: () => ({
      logout: (token) => redis.set(`jti:${createDecoder()(token).jti}`, 1),
      logoutAll: (userId) => redis.set(`logout:${userId}`, Date.now()),
      userChanged: () => {},
    }),
  };
}
