const INVALID_TOKEN = 'Invalid token.';
const UNDECODABLE_TOKEN = 'Error decoding token.';

/**
 * Every error code, with its HTTP status and default message. Codes are mapped to HTTP only here.
 * Where Django REST framework has the same error, the message is the same too.
 */
export const REFUSALS = {
  invalid_version: { status: 404, message: 'Invalid version.' },
  unacceptable_version: { status: 406, message: 'Invalid version in "Accept" header.' },

  not_authenticated: { status: 401, message: 'Authentication credentials were not provided.' },
  authentication_failed: { status: 401, message: 'Incorrect authentication credentials.' },
  authorization_malformed: { status: 401, message: 'Invalid Authorization header.' },
  invalid_credentials: { status: 401, message: 'Invalid username/password.' },
  user_not_found: { status: 401, message: INVALID_TOKEN },
  user_inactive: { status: 401, message: 'User account is disabled.' },
  token_malformed: { status: 401, message: UNDECODABLE_TOKEN },
  token_too_large: { status: 401, message: 'Token is too large.' },
  token_signature_invalid: { status: 401, message: UNDECODABLE_TOKEN },
  token_invalid: { status: 401, message: INVALID_TOKEN },
  token_expired: { status: 401, message: 'Token has expired.' },
  token_without_user: { status: 401, message: 'Invalid payload.' },
  token_revoked: { status: 401, message: 'Token has been revoked.' },
  token_used: { status: 401, message: 'Token was already used.' },
  api_token_invalid: { status: 401, message: INVALID_TOKEN },
  permanent_token_invalid: { status: 401, message: 'Invalid permanent token.' },
  permanent_token_expired: { status: 401, message: 'Permanent token has expired.' },
  permanent_token_reused: { status: 401, message: 'Permanent token was already used.' },
  refresh_token_invalid: { status: 401, message: 'Invalid refresh token.' },
  refresh_token_expired: { status: 401, message: 'Refresh token has expired.' },
  refresh_token_reused: { status: 401, message: 'Refresh token was already used.' },

  permission_denied: { status: 403, message: 'You do not have permission to perform this action.' },
  cross_site_request: { status: 403, message: 'Cross-site request refused.' },
  not_found: { status: 404, message: 'Not found.' },
  throttled: { status: 429, message: 'Request was throttled.' },

  invalid_input: { status: 400, message: 'Invalid input.' },
  body_too_large: { status: 413, message: 'The request body is too large.' },
  token_not_refreshable: { status: 400, message: 'This token cannot be refreshed.' },
  refresh_expired: { status: 400, message: 'Refresh has expired.' },
  permanent_token_misplaced: {
    status: 400,
    message: 'The Permanent-Token header is only for refreshing a token.',
  },

  store_unavailable: { status: 503, message: 'Service temporarily unavailable, try again later.' },
  issuer_unavailable: { status: 503, message: 'The issuer of this token cannot be reached.' },
  overloaded: { status: 503, message: 'Too many requests are waiting, try again later.' },
  context_not_allowed: { status: 500, message: 'This kind of request is not allowed.' },
} as const satisfies Record<string, { status: number; message: string }>;

/** Identifies each of the library's own errors with a stable code, which clients can compare. */
export type RefusalCode = keyof typeof REFUSALS;
