import { type ArgumentsHost, Catch, Controller, ForbiddenException, Get } from '@nestjs/common';
import { APP_FILTER, BaseExceptionFilter } from '@nestjs/core';
import {
  IsAdminUser,
  NotAuthenticated,
  PermissionDenied,
  Permissions,
  Public,
  Refusal,
  Throttle,
} from 'nestjs-jwt-keys';
import { describe, expect, it, onTestFinished } from 'vitest';
import { signed, startWith } from '../authentication/support.js';
import { ADAPTERS, type Adapter } from '../support/app.js';
import { newSecret } from '../support/fixtures.js';

class AccountOnHold extends PermissionDenied {}

const throwing = (make: () => Error) =>
  Permissions({
    hasPermission() {
      throw make();
    },
  });

@Controller()
class RejectingController {
  @Get('staff') @Permissions(IsAdminUser) staff() {}
  @Get('limited') @Public() @Throttle('1/min') limited() {}
  @Get('error') @throwing(() => new Error('a bug')) error() {}
  @Get('nest') @throwing(() => new ForbiddenException()) nest() {}
  @Get('subclass') @throwing(() => new AccountOnHold()) subclass() {}
  @Get('outage') @throwing(() => new Refusal('store_unavailable')) outage() {}
}

const hasFrames = (error: Error) => /\n\s+at /.test(error.stack!);

/** Returns what an exception filter saw of each kind of error, and whether it had a stack trace. */
async function seenByFilter(adapter: Adapter, debug: boolean) {
  const seen: Record<string, boolean> = {};
  @Catch()
  class RecordingFilter extends BaseExceptionFilter {
    override catch(error: Error, host: ArgumentsHost) {
      seen[error.name] = hasFrames(error);
      super.catch(error, host);
    }
  }
  const providers = [{ provide: APP_FILTER, useClass: RecordingFilter }];
  const app = await startWith(
    adapter,
    { debug },
    { controllers: [RejectingController], providers },
  );
  const token = await app.issue();
  await app.get('/me');
  await app.judge(signed(newSecret(), { sub: '1' }));
  for (const path of ['staff', 'limited', 'limited', 'error', 'nest', 'subclass', 'outage']) {
    await app.get(`/${path}`, { token });
  }
  await app.close();
  return seen;
}

describe.each(ADAPTERS)('stack traces on %s', (adapter) => {
  it.each([true, false])('of a 401, 403 or 429 follow debug: %s', async (debug) => {
    expect(await seenByFilter(adapter, debug)).toEqual({
      NotAuthenticated: debug,
      TokenRefused: debug,
      PermissionDenied: debug,
      Throttled: debug,
      Error: true,
      ForbiddenException: true,
      AccountOnHold: true,
      Refusal: true,
    });
    expect(hasFrames(new NotAuthenticated())).toBe(false);
  });
});

describe('Error.stackTraceLimit', () => {
  const limit = () => Object.getOwnPropertyDescriptor(Error, 'stackTraceLimit');

  it.each<[string, PropertyDescriptor | undefined]>([
    ['a number', { value: 37 }],
    ['infinite', { value: Infinity }],
    ['not a number', { value: undefined }],
    ['read-only', { value: 5, writable: false }],
    ['deleted', undefined],
  ])('stays as it was if it is %s', (_, descriptor) => {
    const original = limit()!;
    onTestFinished(() => void Object.defineProperty(Error, 'stackTraceLimit', original));
    if (descriptor) Object.defineProperty(Error, 'stackTraceLimit', descriptor);
    else Reflect.deleteProperty(Error, 'stackTraceLimit');
    const before = limit();

    const [status, after] = [new NotAuthenticated().getStatus(), limit()];
    Object.defineProperty(Error, 'stackTraceLimit', original);
    expect([status, after]).toEqual([401, before]);
  });
});
