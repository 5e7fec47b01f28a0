import { Injectable } from '@nestjs/common';
import { CrossSiteCheck } from '../authentication/cross-site.js';
import { JwtSources } from '../authentication/jwt-sources.js';
import { DeviceSettings } from '../devices/device-settings.js';
import { logger } from '../reporting/logger.js';
import type { RequestState } from '../request/request-state.js';
import { TokenSettings } from '../tokens/token-settings.js';

// RFC 6265 requires browsers to keep cookies of this size, and no browser keeps larger ones.
const MAX_COOKIE_BYTES = 4096;

/** Sets, reads and clears the JWT cookie and the refresh cookie. */
@Injectable()
export class LoginCookies {
  #refreshRoutes: readonly string[] = [];

  constructor(
    private readonly sources: JwtSources,
    private readonly devices: DeviceSettings,
    private readonly tokens: TokenSettings,
    private readonly crossSite: CrossSiteCheck,
  ) {}

  get areUsed(): boolean {
    return this.sources.cookie !== undefined || this.devices.cookie !== undefined;
  }

  /** Sets the path patterns of the routes that receive the refresh cookie. */
  sendRefreshCookieTo(routes: readonly string[]): void {
    this.#refreshRoutes = routes;
  }

  /** Returns the refresh cookie's token. It throws for a request from another site. */
  refreshTokenOf(request: RequestState): string | undefined {
    const { cookie } = this.devices;
    const token = cookie && request.cookies[cookie.name];
    if (!token) return undefined;
    this.crossSite.check(request);
    return token;
  }

  /** Whether the request carries one of the two cookies. */
  areSentWith({ cookies }: RequestState): boolean {
    return [this.sources.cookie, this.devices.cookie].some((one) => one && cookies[one.name]);
  }

  set(request: RequestState, accessToken: string, refreshToken: string | undefined): void {
    const { cookie } = this.sources;
    if (request.response === undefined) {
      const name = cookie ? 'JWT' : 'refresh';
      logger.warn(
        `The ${name} cookie was not set, because the library's guard did not run on this route. ` +
          'Add `@UseGuards(PipelineGuard)` to the route that logs users in.',
      );
    } else if (cookie && cookie.name.length + accessToken.length > MAX_COOKIE_BYTES) {
      logger.warn(
        `Browsers drop a JWT cookie over ${MAX_COOKIE_BYTES} bytes, and this one is larger. ` +
          'Put fewer claims in the token.',
      );
    }
    if (cookie) request.addCookie(cookie.header(accessToken, this.tokens.expiresIn));
    if (refreshToken === undefined) return;
    this.setRefreshCookie(request, refreshToken, Math.ceil(this.devices.expiry(0, 0) / 1000));
  }

  clear(request: RequestState): void {
    // Otherwise a form on another site could log the browser out.
    if (request.user === null && !this.crossSite.allows(request)) return;
    const { cookie } = this.sources;
    if (cookie) request.addCookie(cookie.header('', 0));
    this.setRefreshCookie(request, '', 0);
  }

  /** A cookie has only one path, so each route gets its own copy. */
  private setRefreshCookie(request: RequestState, token: string, maxAge: number): void {
    const { cookie } = this.devices;
    if (cookie === undefined) return;
    const paths = cookie.path
      ? [cookie.path]
      : this.#refreshRoutes.map((route) => cookiePath(route, request.params));
    for (const path of new Set(paths)) request.addCookie(cookie.header(token, maxAge, path));
  }
}

/**
 * Fills in the parameters of a global prefix such as `:tenant`. The path ends before the first
 * segment that cannot be filled in.
 */
function cookiePath(route: string, params: RequestState['params']): string {
  const segments: string[] = [];
  for (const segment of route.split('/').filter(Boolean)) {
    const isPattern = /[:*{(]/.test(segment);
    const value = isPattern ? params[segment.slice(1)] : segment;
    if (typeof value !== 'string') break;
    segments.push(isPattern ? encodeURIComponent(value) : encodeURI(value));
  }
  return `/${segments.join('/')}`;
}
