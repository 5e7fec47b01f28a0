import { CookieSettings } from '../options/cookie-settings.js';
import type { OptionReader } from '../options/option-reader.js';
import { type AuthRequest, HTTP_TOKEN, type PlatformRequest } from '../request/auth-request.js';
import { malformed } from '../tokens/decode.js';
import { AuthorizationHeader } from './authorization-header.js';
import type { CrossSiteCheck } from './cross-site.js';

/** Finds a token in the platform's own request, as passport-jwt's `ExtractJwt` functions do. */
export type JwtExtractor = { extract(request: unknown): string | null | undefined }['extract'];

/** Configures the cookie that carries the token for browsers. It is always `HttpOnly`. */
export interface JwtCookieOptions {
  /**
   * Sets the name of the cookie. The default is `'jwt'` for the access token, and `'refresh_token'`
   * for the refresh token.
   */
  name?: string;
  /**
   * Makes browsers send the cookie only over HTTPS. The default is `true`. All browsers except
   * Safari treat `localhost` as secure.
   */
  secure?: boolean;
  /**
   * Sets whether browsers send the cookie with requests from other sites. The default is `'lax'`.
   */
  sameSite?: 'strict' | 'lax' | 'none';
  /**
   * Browsers send the cookie only to this path and the paths below it. The default is `'/'` for the
   * access token, and the paths of the refresh and logout routes for the refresh token.
   */
  path?: string;
  /**
   * Makes browsers send the cookie to this domain and all of its subdomains. By default, only the
   * host that set the cookie gets it.
   */
  domain?: string;
}

/** These options say where to look for a request's token. */
export interface JwtSourceOptions {
  /**
   * Sets the words that may come before the token in the `Authorization` header. The default is
   * `['Bearer', 'JWT']`.
   */
  headerPrefix?: string | readonly string[];
  /**
   * Takes functions that find the token in a request, such as passport-jwt's `ExtractJwt`
   * extractors. They replace the `Authorization` header, unless you also set `headerPrefix`. There
   * are none by default.
   */
  from?: JwtExtractor | readonly JwtExtractor[];
  /**
   * Also accepts the access token in an HttpOnly cookie, which login and refresh set. Give `true`,
   * the cookie's name, or an object of options. The default is `false`.
   */
  cookie?: boolean | string | JwtCookieOptions;
}

/** Finds a request's token where the `jwt` options say. */
export class JwtSources {
  readonly prefixes: readonly string[];
  readonly challenge: string;
  readonly cookie: CookieSettings | undefined;
  readonly #header: AuthorizationHeader;
  readonly #extractors: readonly JwtExtractor[];

  constructor(
    jwt: OptionReader,
    private readonly crossSite: CrossSiteCheck,
  ) {
    const from = jwt.checked<JwtExtractor | JwtExtractor[]>(
      'from',
      'an extractor function, or a list of them',
      (value) => [value].flat().every((one) => typeof one === 'function'),
    );
    this.#extractors = [from ?? []].flat();
    this.prefixes = jwt.strings('headerPrefix') ?? (from ? [] : ['Bearer', 'JWT']);
    if (!this.prefixes.every((prefix) => HTTP_TOKEN.test(prefix))) {
      jwt.addError('headerPrefix', "must be single words, such as 'Bearer'.");
    }
    this.challenge = `${this.prefixes[0] ?? 'Bearer'} realm="api"`;
    const wording = { header: 'Authorization', credentials: 'Credentials' };
    this.#header = new AuthorizationHeader(this.prefixes, wording);

    this.cookie = CookieSettings.read(jwt, { name: 'jwt', path: '/' });
  }

  tokenOf(request: AuthRequest): string | undefined {
    return this.#header.credentialsOf(request) ?? this.extracted(request) ?? this.inCookie(request);
  }

  inCookie(request: AuthRequest): string | undefined {
    const token = this.cookie && request.cookies[this.cookie.name];
    if (!token) return undefined;
    this.crossSite.check(request);
    return token;
  }

  private extracted(request: AuthRequest): string | undefined {
    for (const extract of this.#extractors) {
      const token: unknown = extract(request.raw);
      if (!token) continue;
      // A body's field can be anything, and a repeated query parameter is a list.
      if (typeof token !== 'string') throw malformed('the token is not a string');
      // An extractor may read a cookie or a session, and then needs the same cross-site check as
      // the JWT cookie.
      const isCrossSite = request.headers.cookie !== undefined && !this.crossSite.allows(request);
      if (isCrossSite && !this.isFoundWithoutCookies(token, request)) this.crossSite.check(request);
      return token;
    }
    return undefined;
  }

  /**
   * Whether an extractor also finds the token in a copy of the request that has no cookies or
   * session. It is not enough to search the request for the token, because a login proxy may copy
   * the cookie into any header.
   */
  private isFoundWithoutCookies(token: string, request: AuthRequest): boolean {
    const { body, url } = request.raw as PlatformRequest & { readonly url?: string };
    const { cookie: _, ...headers } = request.headers;
    const header = (name: string): unknown => headers[name.toLowerCase()];
    const { method, query, params } = request;
    const withoutCookies = { method, url, query, params, body, headers, header, get: header };
    return this.#extractors.some((extract) => {
      try {
        return extract(withoutCookies) === token;
      } catch {
        // The extractor looked for something that was left out, such as `request.cookies.jwt`.
        return false;
      }
    });
  }
}
