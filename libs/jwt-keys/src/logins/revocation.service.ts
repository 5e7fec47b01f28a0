import { randomUUID } from 'node:crypto';
import { Injectable } from '@nestjs/common';
import {
  API_TOKEN_RECORDS,
  listedTokens,
  revokeTokens,
  RUNNING_LOGOUTS,
  setLogoutRunning,
} from '../api-tokens/api-token-records.js';
import {
  DEVICE_INDEX_RECORDS,
  keepOnlyDevice,
  removeAllDevices,
  removeDevice,
} from '../devices/device-records.js';
import { Unavailable } from '../errors/refusals.js';
import { type Snapshot, userGroup, UserRecords, WriteConflict } from '../records/user-records.js';
import { events } from '../reporting/events.js';
import { JwtVerifier } from '../tokens/jwt-verifier.js';
import {
  advanceGeneration,
  deviceIdOf,
  deviceRecord,
  GENERATION,
  type Generation,
  loginIdOf,
  loginRecord,
  Revocations,
} from '../tokens/revocations.js';
import { TokenAuthenticator } from '../tokens/token-authenticator.js';
import { TokenSettings } from '../tokens/token-settings.js';
import type { IncomingRequest } from '../users/incoming-request.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import type { AnyUser, AuthUser, UserId } from '../users/user.js';

const ALL_RECORDS = [...new Set([...DEVICE_INDEX_RECORDS, ...API_TOKEN_RECORDS])];

/** Lets `RevocationService.logoutAll` keep one device logged in. */
export interface LogoutAllOptions {
  /**
   * Keeps the device with this id logged in, such as the `device_id` claim of the caller's token.
   * By default, every device is logged out.
   */
  exceptDevice?: string;
}

/**
 * Logs users out by revoking their tokens before they expire. Once a call has resolved, every
 * replica rejects those tokens. It needs `revocation`, which `refreshTokens` and `devices` turn on.
 *
 * @example
 * ```ts
 * import { Injectable } from '@nestjs/common';
 * import { RevocationService } from 'nestjs-jwt-keys';
 *
 * @Injectable()
 * export class AccountService {
 *   constructor(private readonly revocation: RevocationService) {}
 *
 *   async afterPasswordChange(userId: number) {
 *     await this.revocation.logoutAll(userId);
 *   }
 * }
 * ```
 */
@Injectable()
export class RevocationService {
  /** @internal */
  constructor(
    private readonly settings: TokenSettings,
    private readonly verifier: JwtVerifier,
    private readonly authenticator: TokenAuthenticator,
    private readonly revocations: Revocations,
    private readonly records: UserRecords,
    private readonly users: UserProviderRef,
  ) {}

  /**
   * Revokes an unexpired token, every token refreshed from the same login, and its device. `request`
   * is passed on to `users.findByClaims`.
   */
  logout(token: string, request: IncomingRequest | undefined): Promise<void>;
  /** Revokes an unexpired token, every token refreshed from the same login, and its device. */
  logout(token: string): Promise<void>;
  async logout(token: string, request?: IncomingRequest): Promise<void> {
    this.requireRevocation();
    const verified = await this.verifier.verify(token);
    const [userId = '', ...aliases] = await this.authenticator.subjectsOf(verified, request);
    const [login, deviceId] = [loginRecord(verified), deviceIdOf(verified)];
    const names = deviceId === undefined ? [login] : [login, ...DEVICE_INDEX_RECORDS];
    // The device and the login end in one write, so a failure cannot leave half a logout.
    await this.records.update(userGroup(userId), names, (read) => {
      if (deviceId !== undefined) removeDevice(read, userId, deviceId);
      if (!this.revocations.revokeLogin(read, verified)) return;
      const id = loginIdOf(verified);
      read.afterWrite(() =>
        events.revocation.publish({ kind: 'login', userId, id, cause: 'requested' }),
      );
    });
    for (const alias of aliases) {
      await this.records.update(userGroup(alias), [login], (read) =>
        this.revocations.revokeLogin(read, verified),
      );
    }
  }

  /**
   * Revokes all of the user's existing tokens, devices and API tokens. Call it when a password
   * changes.
   */
  logoutAll(
    user: AuthUser | AnyUser | UserId,
    options: LogoutAllOptions | undefined,
  ): Promise<void>;
  /** Revokes all of the user's tokens, devices and API tokens. Call it when a password changes. */
  logoutAll(user: AuthUser | AnyUser | UserId): Promise<void>;
  async logoutAll(
    user: AuthUser | AnyUser | UserId,
    { exceptDevice }: LogoutAllOptions = {},
  ): Promise<void> {
    this.requireRevocation();
    const userId = this.users.idOf(user);
    if (!(await this.tryLogoutAll(userId, exceptDevice))) {
      await this.forceLogoutAll(userId, exceptDevice);
    }
  }

  /**
   * Revokes the API tokens, then advances the generation. Returns `false` if an API token cannot be
   * revoked, or if the user creates tokens or devices at the same time.
   */
  private async tryLogoutAll(userId: string, kept?: string): Promise<boolean> {
    try {
      await this.endApiTokens(userId);
    } catch (error) {
      // An API token may be on a server that is down, and that must not keep the JWTs working.
      if (error instanceof Unavailable) return false;
      throw error;
    }
    try {
      return await this.records.update(userGroup(userId), withDevice(ALL_RECORDS, kept), (read) => {
        if (listedTokens(read).length > 0) return false;
        removeAllDevices(read);
        const { exceptDevice } = startGeneration(read, kept);
        read.afterWrite(() => publishLogoutAll(userId, exceptDevice));
        return true;
      });
    } catch (error) {
      if (error instanceof WriteConflict) return false;
      throw error;
    }
  }

  /**
   * Advances the generation first, in a write that cannot conflict with new devices and API tokens.
   * Until the last write, every new API token is created as revoked, so one pass revokes them all.
   */
  private async forceLogoutAll(userId: string, kept?: string): Promise<void> {
    const { records } = this;
    const [group, callId] = [userGroup(userId), randomUUID()];
    const names = withDevice([GENERATION, RUNNING_LOGOUTS], kept);
    const generation = await records.update(group, names, (read) => {
      const next = startGeneration(read, kept);
      setLogoutRunning(read, callId, true);
      read.afterWrite((isLate) => {
        publishLogoutAll(userId, next.exceptDevice);
        if (isLate) this.finishLater(group, callId, next);
      });
      return next;
    });
    try {
      await this.endApiTokens(userId);
      await records.update(group, withDevice(ALL_RECORDS, kept), (read) => {
        // This ends the logins that were made since the first write.
        removeAllDevices(read);
        startGeneration(read, kept);
        setLogoutRunning(read, callId, false);
      });
    } catch (error) {
      this.finishLater(group, callId, generation);
      throw error;
    }
  }

  /**
   * Finishes in the background, because the caller's own token is already revoked and the caller
   * may be unable to retry.
   */
  private finishLater(group: string, callId: string, { number, at }: Generation): void {
    const { records } = this;
    records.repairLater(async () => {
      const earlier = listedTokens(await records.read(group, API_TOKEN_RECORDS)).filter(
        ({ generation, created }) =>
          generation === undefined ? created <= at : generation < number,
      );
      await revokeTokens(records, earlier);
      await records.update(group, [RUNNING_LOGOUTS], (read) =>
        setLogoutRunning(read, callId, false),
      );
    });
  }

  private async endApiTokens(userId: string): Promise<void> {
    const read = await this.records.read(userGroup(userId), API_TOKEN_RECORDS);
    await revokeTokens(this.records, listedTokens(read));
  }

  private requireRevocation(): void {
    if (this.settings.revocation) return;
    throw new Error(
      'RevocationService needs `revocation: true`, `refreshTokens` or `devices`. Add one of them ' +
        'to the options of JwtKeysModule.',
    );
  }
}

function withDevice(names: readonly string[], id: string | undefined): readonly string[] {
  return id === undefined ? names : [...names, deviceRecord(id)];
}

/** Advances the generation, and takes the `kept` device along if it is logged in. */
function startGeneration(read: Snapshot, kept?: string): Generation & LogoutAllOptions {
  const next = advanceGeneration(read);
  const isKept = kept !== undefined && keepOnlyDevice(read, kept, next.number);
  return isKept ? { ...next, exceptDevice: kept } : next;
}

function publishLogoutAll(userId: string, exceptDevice: string | undefined): void {
  const kept = exceptDevice === undefined ? {} : { exceptDevice };
  events.revocation.publish({ kind: 'user', userId, ...kept, cause: 'requested' });
}
