import { AuthenticationFailed } from '../errors/refusals.js';
import type { AuthRequest } from '../request/auth-request.js';

/**
 * The words for the header and its credentials in an error: `Invalid basic header. Credentials
 * ...`.
 */
interface Wording {
  readonly header: string;
  readonly credentials: string;
}

/** Reads the credentials of some schemes from the `Authorization` header. */
export class AuthorizationHeader {
  readonly #schemes: readonly string[];
  /** The first scheme followed by one space. Nearly every client starts the header this way. */
  readonly #usualPrefix: string | undefined;

  constructor(
    schemes: readonly string[],
    private readonly wording: Wording,
  ) {
    this.#schemes = schemes.map((scheme) => scheme.toLowerCase());
    this.#usualPrefix = schemes[0] === undefined ? undefined : `${schemes[0]} `;
  }

  /**
   * Returns `undefined` for another scheme. Throws if the scheme matches and the rest is malformed.
   */
  credentialsOf(request: AuthRequest): string | undefined {
    return this.credentialsIn(request.headers.authorization);
  }

  /** Does the same for the value of any header. */
  credentialsIn(header: unknown): string | undefined {
    if (typeof header !== 'string') return undefined;
    if (this.#usualPrefix !== undefined && header.startsWith(this.#usualPrefix)) {
      const rest = header.slice(this.#usualPrefix.length);
      if (rest !== '' && !rest.includes(' ') && !rest.includes('\t')) return rest;
    }
    const [scheme = '', credentials, extra] = header.trim().split(/[ \t]+/, 3);
    if (!this.#schemes.includes(scheme.toLowerCase())) return undefined;
    if (credentials === undefined) throw this.malformed('No credentials provided.');
    if (extra === undefined) return credentials;
    throw this.malformed(`${this.wording.credentials} string should not contain spaces.`);
  }

  malformed(problem: string): AuthenticationFailed {
    const message = `Invalid ${this.wording.header} header. ${problem}`;
    return new AuthenticationFailed(message, { code: 'authorization_malformed' });
  }
}
