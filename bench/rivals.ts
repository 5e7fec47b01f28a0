// The guards that the library is measured against.
import { createPublicKey, createSecretKey, webcrypto } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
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
import { createVerifier, type VerifierOptions } from 'fast-jwt';
import { importSPKI, jwtVerify } from 'jose';
import { ExtractJwt, Strategy } from 'passport-jwt';
import { RateLimiterMemory } from 'rate-limiter-flexible';
import { connect, GROUP, LIMIT, type StackSetup, type Wiring } from './setup.js';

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
  const { alg, key } = setup;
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
    throttlers: [{ limit: LIMIT, ttl: 60_000 }],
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
function handWritten(verify: (token: string) => any): Wiring {
  const limiter = new RateLimiterMemory({ points: LIMIT, duration: 60 });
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

export function onFastJwt({ alg, key }: StackSetup, more: Partial<VerifierOptions> = {}): Wiring {
  // Its default cache of 1,000 would not hold the 2,000 tokens.
  return handWritten(createVerifier({ ...more, key, algorithms: [alg], cache: 10_000 }));
}

export async function onJose({ alg, key }: StackSetup): Promise<Wiring> {
  const hmac = { name: 'HMAC', hash: 'SHA-256' };
  const imported = await (alg === 'HS256'
    ? webcrypto.subtle.importKey('raw', Buffer.from(key), hmac, false, ['verify'])
    : importSPKI(key, alg));
  const options = { algorithms: [alg] };
  return handWritten((token) => jwtVerify(token, imported, options));
}

/** Checks nothing, and lets in together the requests that came together, as a batch on Redis does. */
export function waiting(): Wiring {
  let batch: Promise<boolean> | undefined;
  const canActivate = () =>
    (batch ??= setImmediate().then(() => {
      batch = undefined;
      return true;
    }));
  return { providers: [{ provide: APP_GUARD, useValue: { canActivate } }] };
}

/**
 * The floor: the three jobs in one function, with unbounded maps and nothing to set. If dutiful, it
 * also sends `RateLimit` and gives each request a user of its own, as the library has to.
 */
export function minimal({ alg, key }: StackSetup, isDutiful = false): Wiring {
  const verify = createVerifier({ key, algorithms: [alg] });
  const known = new Map<string, { header: string; claims: any }>();
  const logs = new Map<string, number[]>();
  const canActivate = (context: ExecutionContext) => {
    const request = context.getArgByIndex(0);
    const header: string = request.headers.authorization ?? '';
    let entry = known.get(header.slice(-12));
    try {
      if (entry?.header !== header) {
        known.set(header.slice(-12), (entry = { header, claims: verify(header.slice(7)) }));
      }
    } catch {
      throw new UnauthorizedException();
    }
    const [{ claims }, now] = [entry, Date.now()];
    if (claims.exp * 1000 <= now) throw new UnauthorizedException();
    if (!claims.groups.includes(GROUP)) throw new ForbiddenException();
    let log = logs.get(claims.sub);
    if (log === undefined) logs.set(claims.sub, (log = []));
    while (log.length > 0 && log[0]! <= now - 60_000) log.shift();
    if (log.length >= LIMIT) throw new HttpException('Too Many Requests', 429);
    log.push(now);
    request.user = isDutiful ? userOf(claims) : claims;
    if (isDutiful) {
      const reset = Math.ceil((log[0]! + 60_000 - now) / 1000);
      context.getArgByIndex(1).header('ratelimit', `"user";r=${LIMIT - log.length};t=${reset}`);
    }
    return true;
  };
  return { providers: [{ provide: APP_GUARD, useValue: { canActivate } }] };
}

function userOf({ sub, username, groups }: any) {
  return { id: sub, username, groups: groups.slice(), permissions: [], scope: [] };
}
