import { applyDecorators } from '@nestjs/common';
import {
  IsDefined,
  IsNotEmpty,
  IsString,
  NotContains,
  ValidateBy,
  validateSync,
} from 'class-validator';
import { MAX_LOGIN_LENGTH } from '../authentication/credential-checker.js';
import { MAX_PASSWORD_BYTES } from '../authentication/passwords.js';
import { InvalidInput } from '../errors/refusals.js';
import { isRecord } from '../type-guards.js';
import { fileNotAllowed, UnreadableBody } from './multipart.js';

/** The rules run in this order. Their messages are those of Django REST framework. */
function IsRequiredString(): PropertyDecorator {
  return applyDecorators(
    IsDefined({
      message: ({ value }) =>
        value === null ? 'This field may not be null.' : 'This field is required.',
    }),
    IsString({ message: 'Not a valid string.' }),
    IsNotEmpty({ message: 'This field may not be blank.' }),
    NotContains('\0', { message: 'Null characters are not allowed.' }),
  );
}

/** class-validator's own `IsByteLength` throws on a lone surrogate, which any client can send. */
function MaxBytes(max: number): PropertyDecorator {
  const validate = (value: unknown): boolean =>
    typeof value === 'string' && Buffer.byteLength(value) <= max;
  return ValidateBy(
    { name: 'maxBytes', validator: { validate } },
    { message: `Ensure this field has no more than ${max} bytes.` },
  );
}

type Fields = Readonly<Record<string, unknown>>;

// Decorators run from the bottom up, and only the first error of each field is reported.

export class LoginBody {
  @MaxBytes(MAX_LOGIN_LENGTH)
  @IsRequiredString()
  readonly login: string;

  @MaxBytes(MAX_PASSWORD_BYTES)
  @IsRequiredString()
  readonly password: string;

  constructor(body: Fields, loginField: string) {
    this.login = trimmed(body[loginField]);
    this.password = body.password as string;
  }
}

class TokenBody {
  // There is no size limit here, because the verifier rejects a long token with its own error code.
  @IsRequiredString()
  readonly token: string;

  constructor(token: unknown) {
    this.token = trimmed(token);
  }
}

/** Returns the trimmed token, or throws a 400 that names the field. */
export function requiredToken(value: unknown, field: string): string {
  return validated(new TokenBody(value), { token: field }).token;
}

export class ImpersonateBody {
  @MaxBytes(MAX_LOGIN_LENGTH)
  @IsRequiredString()
  readonly user: string;

  constructor({ user }: Fields) {
    this.user = trimmed(Number.isSafeInteger(user) ? String(user) : user);
  }
}

/**
 * Returns the fields of a JSON, form or multipart body. Handlers do not use `@Body()`, so that
 * global pipes do not run.
 */
export function fieldsOf(request: { readonly body?: unknown }): Fields {
  const { body = {}, file, files } = request as { body?: unknown; file?: unknown; files?: unknown };
  if (body instanceof UnreadableBody) throw body.error;
  // The application's own Express middleware may have read the body first.
  const hasFiles = [file, files].some(
    (one) => typeof one === 'object' && Object.keys(one ?? {}).length > 0,
  );
  if (hasFiles) throw fileNotAllowed();
  if (isRecord(body)) return body;
  const kinds: Record<string, string> = { string: 'str', number: 'int', boolean: 'bool' };
  const kind = body === null ? 'null' : (kinds[typeof body] ?? 'list');
  throw new InvalidInput(`Invalid data. Expected a dictionary, but got ${kind}.`);
}

/**
 * Returns the body if it is valid, or throws a 400. `names` maps properties to the field names that
 * the client sent.
 */
export function validated<T extends object>(
  body: T,
  names: Partial<Record<keyof T, string>> = {},
): T {
  const failures = validateSync(body, { stopAtFirstError: true });
  const errors = failures.map(({ property, constraints }): [string, string[]] => [
    names[property as keyof T] ?? property,
    Object.values(constraints ?? {}),
  ]);
  if (errors.length > 0) throw new InvalidInput(Object.fromEntries(errors));
  return body;
}

// The cast is safe, because validation rejects other types next.
function trimmed(value: unknown): string {
  return typeof value === 'string' ? value.trim() : (value as string);
}
