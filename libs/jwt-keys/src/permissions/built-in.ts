import { networkMatcher, UNKNOWN } from '../request/addresses.js';
import type { AuthRequest } from '../request/auth-request.js';
import type { AnyUser } from '../users/user.js';
import type { DenialDetail, Permission, RequestKind } from './permission.js';
import { readFlag } from './user-rules.js';

export {
  ApiTokenScope,
  HasGroup,
  HasPermission,
  HasRole,
  HasScope,
  ModelPermissions,
  ModelPermissionsOrAnonReadOnly,
} from './user-rules.js';

/**
 * Allows every request, including anonymous ones. Wrong credentials are still rejected, so use
 * `@Public()` to ignore them.
 */
export class AllowAny implements Permission<AnyUser> {
  hasPermission(_request: AuthRequest<AnyUser>): boolean {
    return true;
  }

  predictPermission(_kind: RequestKind): boolean | undefined {
    return true;
  }
}

/**
 * Allows only logged-in users. Anonymous requests get 401. This is the default rule. List it again
 * in `@Permissions`, which replaces the default.
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { FromNetwork, IsAuthenticated, Permissions } from 'nestjs-jwt-keys';
 *
 * @Controller('internal')
 * @Permissions(IsAuthenticated, FromNetwork('10.0.0.0/8'))
 * export class InternalController {}
 * ```
 */
export class IsAuthenticated implements Permission<AnyUser> {
  hasPermission(request: AuthRequest<AnyUser>): boolean {
    return request.user !== null;
  }

  predictPermission({ isAuthenticated }: RequestKind): boolean | undefined {
    return isAuthenticated;
  }
}

/** Allows only users whose `isStaff` is `true` or 1. For a role named admin, use `HasRole`. */
export class IsAdminUser implements Permission<AnyUser> {
  hasPermission(request: AuthRequest<AnyUser>): boolean {
    return readFlag(request.user?.isStaff) as boolean;
  }

  predictPermission({ isAuthenticated }: RequestKind): boolean | undefined {
    return isAuthenticated ? undefined : false;
  }

  denialDetailFor(request: AuthRequest<AnyUser>): DenialDetail | undefined {
    return flagDetail(request, 'isStaff');
  }
}

/** Allows only users whose `isSuperuser` is `true` or 1. */
export class IsSuperUser implements Permission<AnyUser> {
  hasPermission(request: AuthRequest<AnyUser>): boolean {
    return readFlag(request.user?.isSuperuser) as boolean;
  }

  predictPermission({ isAuthenticated }: RequestKind): boolean | undefined {
    return isAuthenticated ? undefined : false;
  }

  denialDetailFor(request: AuthRequest<AnyUser>): DenialDetail | undefined {
    return flagDetail(request, 'isSuperuser');
  }
}

/** Allows GET, HEAD and OPTIONS for everyone, and other methods only for logged-in users. */
export class IsAuthenticatedOrReadOnly implements Permission<AnyUser> {
  hasPermission(request: AuthRequest<AnyUser>): boolean {
    return request.user !== null || request.isSafe;
  }

  predictPermission({ isAuthenticated, isSafe }: RequestKind): boolean | undefined {
    return isSafe || isAuthenticated;
  }
}

class NetworkRule implements Permission<AnyUser> {
  readonly name: string;
  readonly #includes: (ip: string) => boolean;

  constructor(cidrs: string[]) {
    this.name = `FromNetwork(${cidrs.join(', ')})`;
    this.#includes = networkMatcher(cidrs);
  }

  // An unreadable address gives `null`, so that both this rule and `not` of it deny the request.
  readonly hasPermission = ({ ip }: AuthRequest<AnyUser>): boolean =>
    (ip === UNKNOWN ? null : this.#includes(ip)) as boolean;

  denialDetailFor({ ip }: AuthRequest<AnyUser>): DenialDetail | undefined {
    return ip === UNKNOWN ? { reason: "the client's address cannot be read" } : undefined;
  }
}

/**
 * Allows clients whose IP address is in one of the networks, whether or not they are logged in.
 * Behind a proxy, set `trustedProxies`.
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { FromNetwork, Permissions } from 'nestjs-jwt-keys';
 *
 * @Controller('metrics')
 * @Permissions(FromNetwork('10.0.0.0/8', '::1'))
 * export class MetricsController {}
 * ```
 */
export function FromNetwork(...cidrs: string[]): Permission<AnyUser> {
  if (cidrs.length === 0) throw new TypeError("FromNetwork takes networks, such as '10.0.0.0/8'.");
  return new NetworkRule(cidrs);
}

function flagDetail(
  { user }: AuthRequest<AnyUser>,
  flag: 'isStaff' | 'isSuperuser',
): DenialDetail | undefined {
  const value = readFlag(user?.[flag]);
  if (user === null || value === true) return undefined;
  return { reason: `\`user.${flag}\` is not ${value === null ? 'a boolean' : 'true'}` };
}
