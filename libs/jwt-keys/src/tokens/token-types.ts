import type { OptionReader } from '../options/option-reader.js';
import { quote } from '../reporting/log-text.js';
import { logger } from '../reporting/logger.js';
import type { Claims } from '../users/user.js';
import { invalid } from './claim-rules.js';

/** Libraries and identity providers use these claims to say what a token is for. */
const TYPE_CLAIMS = ['token_type', 'tokenType', 'token_use', 'type', 'typ'];
const REFRESH = /^refresh([ _-]?token)?$/;
// The "sliding" tokens of Django's simplejwt package are access tokens too.
const ACCESS = /^(access([ _-]?token)?|bearer|jwt|at\+jwt|sliding)$/;
// Warnings stop at this limit. An LRU cache would forget types, and warn about them again and again.
const MAX_WARNINGS = 20;

/** Decides from a token's type claims whether it may log a user in. */
export class TokenTypes {
  readonly #refused: readonly string[];
  readonly #accepted: readonly string[];
  readonly #warned = new Set<string>();

  constructor(jwt: OptionReader) {
    this.#refused = (jwt.strings('refusedTypes') ?? []).map(normalized);
    this.#accepted = (jwt.strings('acceptedTypes') ?? []).map(normalized);
    if (this.#accepted.some((type) => REFRESH.test(type) || this.#refused.includes(type))) {
      jwt.addError(
        'acceptedTypes',
        'must not name a refresh type, or one of `refusedTypes`. Remove that type from the list.',
      );
    }
  }

  /** Throws if the token is not meant for logging in, and logs a warning if its type is unknown. */
  check(claims: Claims): void {
    const { token_type: a, tokenType: b, token_use: c, type: d, typ: e } = claims;
    // Most tokens have none of these claims, and this runs on every request.
    if ((a ?? b ?? c ?? d ?? e) === undefined) return;
    const types = checkNotRefused(claims, this.#refused);
    for (const { name, type } of types) {
      if (!ACCESS.test(type) && !this.#accepted.includes(type)) this.warn(name, type);
    }
  }

  private warn(name: string, type: string): void {
    if (this.#warned.size >= MAX_WARNINGS) return;
    const quoted = quote(type);
    if (this.#warned.has(quoted)) return;
    this.#warned.add(quoted);
    logger.warn(
      `A token whose "${name}" is ${quoted} was accepted as an access token. To reject such ` +
        `tokens, set \`jwt: { refusedTypes: [${quoted}] }\`. Unlike \`jwt.validate\`, this leaves ` +
        '`TokenService.verify` working for them. If they are meant to log in, list the type in ' +
        '`jwt.acceptedTypes`.' +
        (this.#warned.size === MAX_WARNINGS ? ' No further types will be reported.' : ''),
    );
  }
}

/**
 * Throws for a refresh token, or for a token whose type is in `refused`. Otherwise it returns the
 * types that the token declares.
 */
export function checkNotRefused(
  claims: Claims,
  refused: readonly string[] = [],
): { name: string; type: string }[] {
  const types = [];
  for (const name of TYPE_CLAIMS) {
    const claim = claims[name];
    if (claim === undefined) continue;
    for (const value of Array.isArray(claim) ? (claim as unknown[]) : [claim]) {
      const type = typeof value === 'string' ? normalized(value) : '';
      if (REFRESH.test(type) || refused.includes(type)) {
        throw invalid(`it is not an access token: its "${name}" is ${quote(value)}`);
      }
      if (type !== '') types.push({ name, type });
    }
  }
  return types;
}

function normalized(type: string): string {
  return type.trim().toLowerCase();
}
