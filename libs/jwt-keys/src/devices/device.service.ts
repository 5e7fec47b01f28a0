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

/** A device that is logged in. */
export interface Device {
  readonly id: string;
  readonly name: string;
  readonly details: string;
  readonly created: Date;
  /** When the device last used its permanent token. The precision is `devices.accuracy`. */
  readonly lastUsed: Date;
}

/** The tokens that a device gets when it logs in, and at each refresh. */
export interface DeviceLogin<U extends AnyUser = AuthUser> {
  readonly user: U;
  readonly token: string;
  readonly deviceId: string;
  /**
   * This is set after a login, and after a refresh with `devices.rotate`. The server does not store
   * it.
   */
  readonly permanentToken?: string;
}

/**
 * Keeps devices logged in with permanent tokens, until the devices expire or are revoked. With
 * `refreshTokens`, each login is a device, and its permanent token is the refresh token.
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
   * the token logs nobody in.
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
      throw new Error('DeviceService needs the `devices` option, or `refreshTokens`.');
    }
  }
}
