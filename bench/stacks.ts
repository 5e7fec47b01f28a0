import { createPublicKey, createSecretKey, webcrypto } from 'node:crypto';
import { ThrottlerStorageRedisService } from '@nest-lab/throttler-storage-redis';
import {
  type CanActivate,
  type ExecutionContext,
  ForbiddenException,
  HttpException,
  Injectable,
  type ModuleMetadata,
  SetMetadata,
  UnauthorizedException,
} from '@nestjs/common';
import { APP_GUARD, Reflector } from '@nestjs/core';
import { AuthGuard, PassportStrategy } from '@nestjs/passport';
import { ThrottlerGuard, ThrottlerModule } from '@nestjs/throttler';
import { createVerifier } from 'fast-jwt';
import { Redis } from 'ioredis';
import { importSPKI, jwtVerify } from 'jose';
import {
  HasGroup,
  JwtKeysModule,
  type JwtKeysOptions,
  Permissions,
  UserRateThrottle,
} from 'nestjs-jwt-keys';
import { redisStore } from 'nestjs-jwt-keys/redis';
import { ExtractJwt, Strategy } from 'passport-jwt';
import { RateLimiterMemory } from 'rate-limiter-flexible';

export const GROUP = 'members';
export const LIMIT = 1000;
export const MANY = 1000;

export type StackName =
  | 'bare'
  | 'empty-guard'
  | 'minimal'
  | 'minimal-dutiful'
  | 'ours'
  | 'fast-jwt'
  | 'ours-uncached'
  | 'jose'
  | 'usual-keyobject'
  | 'usual'
  | 'ours-redis'
  | 'usual-redis'
  | 'bare-large'
  | 'ours-uncached-keys'
  | 'ours-large';

export interface StackSetup {
  stack: StackName;
  platform: 'express' | 'fastify';
  alg: 'HS256' | 'RS256' | 'ES256';
  /** The secret, or the public key as PEM. */
  key: string;
  redisPort: number;
}

/** What a stack adds to the application, and what it puts on each route. */
export interface Wiring extends Pick<ModuleMetadata, 'imports' | 'providers'> {
  decorator?: MethodDecorator;
}

const connect = ({ redisPort }: StackSetup) => new Redis(redisPort, '127.0.0.1');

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
function usual(setup: StackSetup, { keyObject = false, redis = false }): Wiring {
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

async function onJose({ alg, key }: StackSetup): Promise<Wiring> {
  const hmac = { name: 'HMAC', hash: 'SHA-256' };
  const imported = await (alg === 'HS256'
    ? webcrypto.subtle.importKey('raw', Buffer.from(key), hmac, false, ['verify'])
    : importSPKI(key, alg));
  const options = { algorithms: [alg] };
  return handWritten((token) => jwtVerify(token, imported, options));
}

/**
 * The floor: the three jobs in one function, with unbounded maps and nothing to set. If dutiful, it
 * also sends `RateLimit` and gives each request a user of its own, as the library has to.
 */
function minimal({ alg, key }: StackSetup, isDutiful = false): Wiring {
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

export const kidOf = (index: number) => `key-${String(index).padStart(4, '0')}`;

function ours({ alg, key }: StackSetup, changes: JwtKeysOptions = {}, keyCount = 1): Wiring {
  const material = alg === 'HS256' ? { secret: key } : { publicKey: key };
  const keys = Array.from({ length: keyCount }, (_, index) => ({
    kid: kidOf(index),
    alg,
    ...material,
  }));
  const options = {
    keys,
    throttles: [UserRateThrottle],
    rates: { user: `${LIMIT}/min` },
    ...changes,
  };
  // A rule of its own for each route, as when each handler has the decorator written out.
  const decorator: MethodDecorator = (...site) => Permissions(HasGroup(GROUP))(...site);
  return { imports: [JwtKeysModule.forRoot(options)], decorator };
}

interface Stack {
  label: string;
  wire(setup: StackSetup): Wiring | Promise<Wiring>;
  /** It checks nothing. */
  isBare?: boolean;
  /** Over how many routes and key ids its requests are spread, if more than one. */
  routes?: number;
  keys?: number;
  /** It answers a side question, so by default it runs with Fastify and RS256 only. Never charted. */
  isAside?: boolean;
}

export const STACKS: Record<StackName, Stack> = {
  bare: { label: 'Bare Nest', isBare: true, wire: () => ({}) },
  'empty-guard': {
    label: 'Guard that only returns true',
    isAside: true,
    isBare: true,
    wire: () => ({ providers: [{ provide: APP_GUARD, useValue: { canActivate: () => true } }] }),
  },
  minimal: { label: 'Minimal synchronous guard', isAside: true, wire: minimal },
  'minimal-dutiful': {
    label: 'Minimal guard, with RateLimit and a user',
    isAside: true,
    wire: (setup) => minimal(setup, true),
  },
  ours: { label: 'nestjs-jwt-keys', wire: (setup) => ours(setup) },
  'fast-jwt': {
    label: 'Guard on fast-jwt, cached',
    // Its default cache of 1,000 would not hold the 2,000 tokens.
    wire: ({ key, alg }) => handWritten(createVerifier({ key, algorithms: [alg], cache: 10_000 })),
  },
  'ours-uncached': {
    label: 'nestjs-jwt-keys, cacheSize: 0',
    wire: (setup) => ours(setup, { jwt: { cacheSize: 0 } }),
  },
  jose: { label: 'Guard on jose, no cache', wire: onJose },
  'usual-keyobject': {
    label: 'Usual stack, KeyObject',
    wire: (setup) => usual(setup, { keyObject: true }),
  },
  usual: { label: 'Usual stack, text key', wire: (setup) => usual(setup, {}) },
  // A pause between turns must not pass for an outage, nor an outage for speed.
  'ours-redis': {
    label: 'nestjs-jwt-keys on Redis',
    wire: (setup) =>
      ours(setup, {
        store: redisStore(connect(setup)),
        throttleOutage: 'deny',
        storeTimeout: '30s',
      }),
  },
  'usual-redis': {
    label: 'Usual stack, KeyObject, on Redis',
    wire: (setup) => usual(setup, { keyObject: true, redis: true }),
  },
  'bare-large': {
    label: 'Bare Nest, 1,000 routes',
    isBare: true,
    routes: MANY,
    keys: MANY,
    isAside: true,
    wire: () => ({}),
  },
  // A cached token never looks its key up, so the size of the ring shows only here.
  'ours-uncached-keys': {
    label: 'nestjs-jwt-keys, cacheSize: 0, 1,000 keys',
    keys: MANY,
    isAside: true,
    wire: (setup) => ours(setup, { insistOnKid: true, jwt: { cacheSize: 0 } }, MANY),
  },
  'ours-large': {
    label: 'nestjs-jwt-keys, 1,000 routes and keys',
    routes: MANY,
    keys: MANY,
    isAside: true,
    wire: (setup) => ours(setup, { insistOnKid: true }, MANY),
  },
};
