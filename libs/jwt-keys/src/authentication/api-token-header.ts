import { isUtf8 } from 'node:buffer';
import { type AuthRequest, headerOf } from '../request/auth-request.js';
import { headerInPayload, payloadOf } from '../request/handshake-payload.js';
import { RequestState } from '../request/request-state.js';
import { varyBy } from '../request/vary.js';
import { AuthorizationHeader } from './authorization-header.js';
import { authorizationScheme, type OpenApiSecurityScheme } from './openapi-security.js';

export function isAuthorization(header: unknown): boolean {
  return typeof header === 'string' && header.toLowerCase() === 'authorization';
}

/** The header that carries an API token. An empty `keyword` means that it holds only the token. */
export class ApiTokenHeader {
  readonly #parser: AuthorizationHeader;
  /** The header's name in lower case, unless it is `Authorization`. */
  readonly #otherName: string | undefined;

  constructor(
    private readonly name: string,
    private readonly keyword: string,
  ) {
    this.#parser = new AuthorizationHeader([keyword], { header: 'token', credentials: 'Token' });
    this.#otherName = isAuthorization(name) ? undefined : name.toLowerCase();
  }

  /** Returns `undefined` if the request has no such token. Throws if the header is malformed. */
  tokenOf(request: AuthRequest): string | undefined {
    const token =
      this.#otherName === undefined
        ? this.#parser.credentialsOf(request)
        : this.inOtherHeader(request, this.#otherName);
    if (token === undefined || isUtf8(Buffer.from(token, 'latin1'))) return token;
    throw this.#parser.malformed('Token string should not contain invalid characters.');
  }

  describe(): OpenApiSecurityScheme {
    const { name, keyword } = this;
    if (this.#otherName === undefined) return authorizationScheme(keyword);
    const description = `The word \`${keyword}\`, a space, and the token.`;
    return { type: 'apiKey', in: 'header', name, ...(keyword !== '' && { description }) };
  }

  private inOtherHeader(request: AuthRequest, name: string): string | undefined {
    // A shared cache knows that `Authorization` makes a response private, but knows no other header.
    if (request instanceof RequestState) varyBy(request, this.name);
    // Browsers cannot set a header on a socket, so they send it in the handshake's payload.
    const value = headerInPayload(payloadOf(request.raw), name) ?? headerOf(request, name);
    if (value === undefined) return undefined;
    if (this.keyword !== '') return this.#parser.credentialsIn(value);
    if (value === '') throw this.#parser.malformed('No credentials provided.');
    if (!/[ \t]/.test(value)) return value;
    throw this.#parser.malformed('Token string should not contain spaces.');
  }
}
