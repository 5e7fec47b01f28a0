import { Injectable, Req } from '@nestjs/common';
import { declare } from '../declarations/declarations.js';
import { SkipAlwaysRequire } from '../declarations/skip-always-require.js';
import { Permissions, Public, SkipThrottle } from '../decorators/policy-decorators.js';
import { DeviceService } from '../devices/device.service.js';
import { InvalidInput, ObjectNotFound } from '../errors/refusals.js';
import { LoginService } from '../logins/login.service.js';
import { IsAuthenticated } from '../permissions/built-in.js';
import type { PlatformRequest } from '../request/auth-request.js';
import { accountOwnerOf } from './account-owner.js';
import { defineEndpoint, type Requirement } from './endpoint-definition.js';
import {
  BAD_TOKEN,
  crossSiteResponse,
  type JsonSchema,
  LOGGED_OUT,
  objectSchema,
  STRING,
  tokenSchema,
} from './endpoint-docs.js';
import { TokenResponses } from './token-responses.js';

interface ListedDevice {
  readonly id: string;
  readonly created: string;
  readonly name: string;
  readonly details: string;
  readonly last_request_datetime: string;
}

const DATE: JsonSchema = { type: 'string', format: 'date-time' };
const LISTED_DEVICE = objectSchema({
  id: STRING,
  created: DATE,
  name: STRING,
  details: STRING,
  last_request_datetime: DATE,
});
const NO_SUCH_DEVICE = { 404: 'The caller has no such device.' };
const NEEDS_DEVICES: Requirement = {
  isMet: (has) => has.devices && !has.refreshTokens,
  options: '`devices`',
};

// These routes are not throttled. A daily rate for anonymous clients would lock phones out within
// hours, and someone who stole a token could use up the quota that is needed to log that device
// out.

@Injectable()
@Public()
@SkipThrottle()
export class AuthDeviceRefreshController {
  constructor(
    private readonly logins: LoginService,
    private readonly responses: TokenResponses,
  ) {}

  @declare('parameters', ['PermanentToken'])
  refresh(@Req() request: PlatformRequest): Promise<object> {
    const login = this.logins.refreshDevice(requiredHeader(request, 'Permanent-Token'), request);
    return this.responses.of('deviceRefresh', login, request);
  }
}

export const DEVICE_REFRESH_ENDPOINT = defineEndpoint({
  name: 'deviceRefresh',
  path: 'auth/device-refresh-token',
  controller: AuthDeviceRefreshController,
  needs: NEEDS_DEVICES,
  returns: 'token',
  operations: [
    {
      handler: 'refresh',
      method: 'POST',
      status: 200,
      docs: (app) => ({
        summary: "Exchange a device's permanent token for a token",
        headers: [
          {
            name: 'Permanent-Token',
            required: true,
            description: 'The `permanent_token` of the login.',
          },
        ],
        success: { description: 'The new token.', schema: tokenSchema(app, app.rotatesDevices) },
        otherResponses: { ...BAD_TOKEN, ...crossSiteResponse(app) },
      }),
    },
  ],
});

@Injectable()
@Permissions(IsAuthenticated)
@SkipAlwaysRequire()
@SkipThrottle()
export class AuthDeviceLogoutController {
  constructor(private readonly devices: DeviceService) {}

  async logout(@Req() request: PlatformRequest): Promise<void> {
    const user = accountOwnerOf(request);
    const id = requiredHeader(request, 'Device-Id');
    if (!(await this.devices.revoke(user, id))) throw new ObjectNotFound();
  }
}

export const DEVICE_LOGOUT_ENDPOINT = defineEndpoint({
  name: 'deviceLogout',
  path: 'auth/device-logout',
  controller: AuthDeviceLogoutController,
  needs: NEEDS_DEVICES,
  operations: [
    {
      handler: 'logout',
      method: 'DELETE',
      status: 204,
      docs: () => ({
        summary: 'Log a device out, by a header',
        headers: [
          { name: 'Device-Id', required: true, description: 'The `device_id` of the login.' },
        ],
        success: LOGGED_OUT,
        otherResponses: { 400: 'The header is missing.', ...NO_SUCH_DEVICE },
      }),
    },
  ],
});

@Injectable()
@Permissions(IsAuthenticated)
@SkipThrottle()
export class AuthDevicesController {
  constructor(private readonly devices: DeviceService) {}

  async list(@Req() request: object): Promise<ListedDevice[]> {
    return (await this.devices.list(accountOwnerOf(request))).map(
      ({ id, created, name, details, lastUsed }) => ({
        id,
        created: created.toISOString(),
        name,
        details,
        last_request_datetime: lastUsed.toISOString(),
      }),
    );
  }

  async remove(@Req() request: { params: { id: string } }): Promise<void> {
    const user = accountOwnerOf(request);
    if (!(await this.devices.revoke(user, request.params.id))) throw new ObjectNotFound();
  }
}

export const DEVICES_ENDPOINT = defineEndpoint({
  name: 'devices',
  path: 'auth/devices',
  controller: AuthDevicesController,
  needs: { isMet: (has) => has.devices, options: '`devices` or `refreshTokens`' },
  operations: [
    {
      handler: 'list',
      method: 'GET',
      status: 200,
      docs: () => ({
        summary: "List the caller's devices",
        success: { description: 'Oldest first.', schema: { type: 'array', items: LISTED_DEVICE } },
      }),
    },
    {
      handler: 'remove',
      method: 'DELETE',
      subpath: ':id',
      status: 204,
      docs: () => ({
        summary: 'Log a device out',
        success: LOGGED_OUT,
        otherResponses: NO_SUCH_DEVICE,
      }),
    },
  ],
});

function requiredHeader({ headers }: PlatformRequest, name: string): string {
  const value = headers[name.toLowerCase()];
  if (value) return String(value);
  throw new InvalidInput({ [name]: ['This header is required.'] });
}
