import { randomUUID } from 'node:crypto';
import { Injectable } from '@nestjs/common';
import { warnAboutUnknownOptions } from '../options/unknown-options.js';
import { userGroup, UserRecords } from '../records/user-records.js';
import { KindClassifier } from '../tokens/kind-classifier.js';
import { deviceRecord, generationIn } from '../tokens/revocations.js';
import { requireActive } from '../tokens/token-authenticator.js';
import { TokenSigner } from '../tokens/token-signer.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import type { AnyUser, AuthUser, IdOf } from '../users/user.js';
import {
  addDevice,
  changeDevices,
  DEVICE_INDEX_RECORDS,
  liveDevices,
  removeDevice,
  type StoredDevice,
} from './device-records.js';
import { DeviceSettings } from './device-settings.js';
import { firstSecret, formatPermanentToken, parsePermanentToken } from './permanent-token.js';
import { Rotation } from './rotation.js';
import { TokenExchange, type TokenSender } from './token-exchange.js';

/** Describes one login of a user, such as one browser or one phone. */
export interface Device {
  /**
   * Pass this id to `DeviceService.revoke` to log the device out. Its access tokens have it in
   * their `device_id` claim.
   */
  readonly id: string;
  /**
   * Helps the user to recognize the device in a list. A login takes it from `X-Device-Model`, or
   * else from `User-Agent`.
   */
  readonly name: string;
  /**
   * Holds the user agent, if the name came from `X-Device-Model`. It is empty if there are no
   * details.
   */
  readonly details: string;
  /** The device logged in at this time. */
  readonly created: Date;
  /**
   * The device last refreshed its token at this time. It can be behind by as much as the `accuracy`
   * option.
   */
  readonly lastUsed: Date;
}

/** Holds the tokens that a device gets when it logs in, and at each refresh. */
export interface DeviceLogin<U extends AnyUser = AuthUser> {
  /** This user is logged in on the device. */
  readonly user: U;
  /** The client sends this new access token, which is a JWT, with each request. */
  readonly token: string;
  /** Pass this id to `DeviceService.revoke` to log the device out. */
  readonly deviceId: string;
  /**
   * The client must keep this permanent token or refresh token for its next refresh. It is set
   * after a login, and after a refresh with `rotate`. You cannot read it again later, because the
   * store keeps only its hash.
   */
  readonly permanentToken?: string;
}

/**
 * Creates, lists and logs out a user's devices. It needs the `refreshTokens` or `devices` option.
 * With `refreshTokens`, each login is a device, and its permanent token is the refresh token.
 *
 * @example
 * ```ts
 * import { Injectable } from '@nestjs/common';
 * import { DeviceService } from 'nestjs-jwt-keys';
 *
 * @Injectable()
 * export class SessionsService {
 *   constructor(private readonly devices: DeviceService) {}
 *
 *   async deviceNames(userId: number) {
 *     return (await this.devices.list(userId)).map((device) => device.name);
 *   }
 * }
 * ```
 */
@Injectable()
export class DeviceService<U extends AnyUser = AuthUser> {
  private readonly rotation: Rotation;
  private readonly exchange: TokenExchange;

  /** @internal */
  constructor(
    private readonly settings: DeviceSettings,
    private readonly records: UserRecords,
    private readonly signer: TokenSigner,
    private readonly users: UserProviderRef,
    kinds: KindClassifier,
  ) {
    this.rotation = new Rotation(settings, records);
    this.exchange = new TokenExchange(settings, records, kinds, users);
  }

  /**
   * Logs in a new device for a user whom you have already authenticated. Every token of the device
   * gets the `claims`.
   */
  create(
    user: U,
    about: { name?: string; details?: string; claims?: Record<string, unknown> } = {},
  ): Promise<Required<DeviceLogin<U>>> {
    warnAboutUnknownOptions('DeviceService.create()', about, ['name', 'details', 'claims']);
    return this.createAt(undefined, user, about);
  }

  /**
   * @internal If `generation` is older than the user's current one, the new device is already
   * logged out.
   */
  async createAt(
    generation: number | undefined,
    user: U,
    about: { name?: string; details?: string; claims?: Record<string, unknown> },
  ): Promise<Required<DeviceLogin<U>>> {
    const [userId, deviceId] = [this.users.idOf(user), randomUUID()];
    const { secret, stored } = firstSecret();
    const { claims } = about;
    // Claims that cannot be signed must fail before the new device can evict another one.
    if (claims) await this.signer.issue(user, { extra: claims, reserved: { gen: 0 } });
    const device = await this.records.update(
      this.groupOf(userId),
      DEVICE_INDEX_RECORDS,
      (snapshot) => {
        snapshot.afterWrite((isLate) => {
          if (isLate) this.discardLater(userId, deviceId);
        });
        return addDevice(snapshot, this.settings, {
          userId,
          id: deviceId,
          labels: about,
          generation: generation ?? generationIn(snapshot),
          secrets: stored,
          claims,
        });
      },
    );
    const permanentToken = formatPermanentToken({ userId, deviceId, secret }, stored);
    try {
      return { user, token: await this.tokenFor(user, device), deviceId, permanentToken };
    } catch (error) {
      this.discardLater(userId, deviceId);
      throw error;
    }
  }

  /** Exchanges a permanent token for a new JWT. The token's user must still be active. */
  refresh(permanentToken: string): Promise<DeviceLogin<U>> {
    return this.refreshFor(permanentToken, {});
  }

  /** @internal */
  async refreshFor(permanentToken: string, sender: TokenSender): Promise<DeviceLogin<U>> {
    this.requireDevices();
    const presented =
      parsePermanentToken(permanentToken) ??
      (await (await this.exchange.find(permanentToken, sender)).settle('logged in'));
    const { userId, deviceId } = presented;
    // Every step that can fail runs before the rotation, so that a failure never uses up the token.
    const device = await this.rotation.deviceOf(presented);
    const user = await this.activeUser(userId);
    const token = await this.tokenFor(user, device);
    const secret = await this.rotation.use(presented);
    if (secret === undefined) return { user, token, deviceId };
    const replacement = formatPermanentToken({ userId, deviceId, secret }, device.secrets);
    return { user, token, deviceId, permanentToken: replacement };
  }

  /** @internal Throws unless a refresh would accept the token. This changes nothing. */
  async checkToken(permanentToken: string, sender: TokenSender): Promise<void> {
    const own = parsePermanentToken(permanentToken);
    const { presented, isExchanged } = own
      ? { presented: own, isExchanged: true }
      : await this.exchange.find(permanentToken, sender);
    if (isExchanged) await this.rotation.check(presented);
    await this.activeUser(presented.userId);
  }

  /**
   * Logs out the device that has this permanent token or refresh token. Throws `TokenRefused` if
   * the token is not valid.
   */
  logout(permanentToken: string): Promise<void> {
    return this.logoutFor(permanentToken, {});
  }

  /** @internal */
  async logoutFor(permanentToken: string, sender: TokenSender): Promise<void> {
    this.requireDevices();
    const own = parsePermanentToken(permanentToken);
    if (own) return this.rotation.end(own);
    const old = await this.exchange.find(permanentToken, sender);
    if (old.isExchanged) return this.rotation.end(old.presented);
    const { userId, deviceId } = await old.settle('ended');
    // A refresh at the same time may have created the device first.
    await this.revoke(userId as IdOf<U>, deviceId);
  }

  /** Returns the user's devices, oldest first. */
  async list(user: U | IdOf<U>): Promise<Device[]> {
    const group = this.groupOf(this.users.idOf(user));
    const names = liveDevices(await this.records.read(group, DEVICE_INDEX_RECORDS)).map(({ id }) =>
      deviceRecord(id),
    );
    if (names.length === 0) return [];
    const snapshot = await this.records.read(group, names);
    return names
      .flatMap((name) => snapshot.get<StoredDevice>(name) ?? [])
      .sort((a, b) => a.created - b.created)
      .map(({ id, name, details, created, used }) => {
        return { id, name, details, created: new Date(created), lastUsed: new Date(used) };
      });
  }

  /** Logs out one device and revokes its tokens. Returns `false` if the user has no such device. */
  async revoke(user: U | IdOf<U>, deviceId: string): Promise<boolean> {
    const userId = this.users.idOf(user);
    return this.records.update(this.groupOf(userId), DEVICE_INDEX_RECORDS, (snapshot) =>
      removeDevice(snapshot, userId, deviceId),
    );
  }

  /**
   * Removes the device of a failed login. Nobody has its tokens, but it counts towards
   * `maxPerUser`.
   */
  private discardLater(userId: string, id: string): void {
    this.records.repairLater(() =>
      this.records.update(userGroup(userId), DEVICE_INDEX_RECORDS, (snapshot) => {
        if (liveDevices(snapshot).some((device) => device.id === id)) {
          changeDevices(snapshot, { remove: [id] });
        }
      }),
    );
  }

  private async activeUser(userId: string): Promise<U> {
    return requireActive(await this.users.provider.findById(userId), userId) as AnyUser as U;
  }

  private tokenFor(user: U, { id, generation, claims }: StoredDevice): Promise<string> {
    return this.signer.issue(user, { extra: claims, reserved: { device_id: id, gen: generation } });
  }

  private groupOf(userId: string): string {
    this.requireDevices();
    return userGroup(userId);
  }

  private requireDevices(): void {
    if (!this.settings.enabled) {
      throw new Error(
        'DeviceService needs the `devices` option, or `refreshTokens`. Add `refreshTokens: true` ' +
          'to the options of JwtKeysModule.',
      );
    }
  }
}
