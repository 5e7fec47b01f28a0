import { Refusal, TokenRefused } from '../errors/refusals.js';
import type { RequestState } from '../request/request-state.js';

/** The challenge and the header prefixes that the `jwt` options give the bearer scheme. */
interface BearerScheme {
  readonly challenge: string;
  readonly prefixes: readonly string[];
}

// These are the characters that a scope may have inside the header (RFC 6750, section 3).
const SCOPE_TOKEN = /^[\x21\x23-\x5b\x5d-\x7e]+$/;

/** Writes `WWW-Authenticate` as RFC 6750 asks, on routes that accept a bearer token. */
export class BearerChallenges {
  constructor(private readonly jwt: BearerScheme) {}

  /** Whether the bearer header itself is malformed. RFC 6750 asks for a 400 in that case. */
  isBadRequest(request: RequestState, error: Error): boolean {
    const isMalformed = error instanceof Refusal && error.code === 'authorization_malformed';
    return isMalformed && this.sentBearer(request, this.jwt.challenge);
  }

  /** The header for a response with this status. `first` is the route's first challenge. */
  header(request: RequestState, error: Error, status: number, first?: string): string | undefined {
    // A 429 says nothing about the credentials, and is common enough to skip the work below.
    if (status === 429) return undefined;
    const bearer = [first, ...request.route.challenges].find(
      (one) => one === this.jwt.challenge || schemeOf(one) === 'bearer',
    );
    if (bearer === undefined) return status === 401 ? first : undefined;
    const attributes = this.attributes(request, error, bearer);
    // A challenge that is only a scheme, such as `Bearer`, takes its first attribute after a space.
    const full =
      attributes === undefined || /\berror=/.test(bearer)
        ? bearer
        : `${bearer}${bearer.includes(' ') ? ',' : ''} ${attributes}`;
    if (status !== 401) return attributes === undefined ? undefined : full;
    return first === undefined || first === bearer ? full : `${first}, ${full}`;
  }

  private attributes(request: RequestState, error: Error, bearer: string): string | undefined {
    if (this.isBadRequest(request, error)) return 'error="invalid_request"';
    const sentBearer = this.sentBearer(request, bearer);
    const refusal = error instanceof Refusal ? error : undefined;
    const scopes = refusal?.neededScopes;
    if (scopes !== undefined && (sentBearer || request.token !== undefined)) {
      const canName = scopes.length > 0 && scopes.every((scope) => SCOPE_TOKEN.test(scope));
      return `error="insufficient_scope"${canName ? `, scope="${scopes.join(' ')}"` : ''}`;
    }
    if ((refusal?.originalStatus ?? 401) !== 401) return undefined;
    // Only the library's own authenticator is known to have rejected the token itself.
    const wasRejected =
      bearer === this.jwt.challenge && sentBearer && request.stage === 'authentication';
    return error instanceof TokenRefused || wasRejected ? 'error="invalid_token"' : undefined;
  }

  private sentBearer(request: RequestState, bearer: string): boolean {
    const sent = schemeOf(request.headers.authorization);
    const schemes = bearer === this.jwt.challenge ? this.jwt.prefixes : [bearer];
    return schemes.some((one) => schemeOf(one) === sent);
  }
}

function schemeOf(header: unknown): string | undefined {
  return typeof header === 'string' ? /\S+/.exec(header)?.[0].toLowerCase() : undefined;
}
