import { STATUS_CODES } from 'node:http';
import { InvalidInput, type Refusal } from '../errors/refusals.js';
import type { OptionReader } from '../options/option-reader.js';
import type { AuthRequest } from '../request/auth-request.js';
import type { AnyUser, AuthUser } from '../users/user.js';

/** Builds the body of an error response. `refusal.getStatus()` is the status that will be sent. */
export type ErrorFormatter<U extends AnyUser = AuthUser> = {
  format(refusal: Refusal, request: AuthRequest<U>): object;
}['format'];

/**
 * Chooses the format of error responses.
 * - `'nest'` sends `{ statusCode, message, error, code }`.
 * - `'drf'` sends `{ detail }`, as Django REST framework does.
 * - `'problem'` sends the problem details of RFC 9457.
 * - A function builds your own body.
 */
export type ErrorFormat<U extends AnyUser = AuthUser> =
  'nest' | 'drf' | 'problem' | ErrorFormatter<U>;

export const FORMATS: Readonly<Record<Extract<ErrorFormat, string>, ErrorFormatter>> = {
  nest: (refusal) => refusal.nestBody(refusal.getStatus()),

  drf(refusal) {
    if (refusal instanceof InvalidInput) return refusal.fields;
    return typeof refusal.detail === 'string' ? { detail: refusal.detail } : refusal.detail;
  },

  problem: (refusal) => ({
    type: 'about:blank',
    title: STATUS_CODES[refusal.getStatus()],
    detail: refusal.message,
    code: refusal.code,
    ...(refusal instanceof InvalidInput && { errors: refusal.fields }),
    ...(typeof refusal.detail !== 'string' && refusal.detail),
    status: refusal.getStatus(),
  }),
};

/** The validated `errors` and `debug` options. */
export class ErrorSettings {
  readonly format: ErrorFormat;
  readonly debug: boolean;

  constructor(options: OptionReader) {
    const isFormat = (value: unknown): boolean =>
      typeof value === 'function' || Object.keys(FORMATS).includes(value as string);
    const expected = "'nest', 'drf', 'problem' or a function";
    this.format = options.checked('errors', expected, isFormat) ?? 'nest';
    this.debug = options.boolean('debug') ?? false;
  }
}
