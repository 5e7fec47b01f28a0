import type { ThrottlerOptions } from '@nestjs/throttler';
import { JwtKeysModule, type NamedThrottle, SkipThrottle, Throttle } from 'nestjs-jwt-keys';

type Customer = { id: number; plan: 'free' | 'pro' };
declare const users: { findById(id: string): Customer | null };
declare const theirs: ThrottlerOptions;

// The options of @nestjs/throttler fit, and a function gets the application's own user.
export const moved: NamedThrottle = theirs;
JwtKeysModule.forRoot({
  keys: [],
  users,
  namedThrottles: {
    plan: { limit: (_context, { user }) => (user?.plan === 'pro' ? 100 : 10), ttl: '1m' },
    address: { limit: 1, ttl: 1000, getTracker: (req) => req.ip },
    // @ts-expect-error A limit of the module needs a `ttl`.
    partial: { limit: 1 },
  },
});

Throttle({ plan: { limit: async (context) => context.getHandler().name.length } });
// @ts-expect-error The field is misspelled.
Throttle({ plan: { limt: 1 } });
SkipThrottle({ plan: false });
// @ts-expect-error A skip needs a name.
SkipThrottle(false);
