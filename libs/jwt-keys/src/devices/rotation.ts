import { randomUUID } from 'node:crypto';
import { TokenRefused } from '../errors/refusals.js';
import { type Snapshot, userGroup, type UserRecords } from '../records/user-records.js';
import { deviceRecord, generationIn } from '../tokens/revocations.js';
import {
  changeDevices,
  DEVICE_INDEX_RECORDS,
  publishDeviceRevoked,
  removeDevice,
  type StoredDevice,
} from './device-records.js';
import type { DeviceSettings } from './device-settings.js';
import { nextSecret, type PresentedToken, statusOf, withGraceStarted } from './permanent-token.js';

type UseResult = { replacement?: string } | { refusal: TokenRefused };

/** Checks, uses and ends permanent tokens, which are also the refresh tokens. */
export class Rotation {
  constructor(
    private readonly settings: DeviceSettings,
    private readonly records: UserRecords,
  ) {}

  /** Returns the device that once had this token. The token may be expired or replaced. */
  async deviceOf(presented: PresentedToken): Promise<StoredDevice> {
    return this.deviceIn(await this.read(presented), presented);
  }

  /** Throws unless a refresh would accept the token. This changes nothing. */
  async check(presented: PresentedToken): Promise<void> {
    const snapshot = await this.read(presented);
    const problem = this.problemOf(this.deviceIn(snapshot, presented), presented, snapshot.now);
    if (problem !== undefined) throw this.settings.refusal(problem, problem);
  }

  /** Records a use of the token. Returns the secret that replaces it, if there is one. */
  async use(presented: PresentedToken): Promise<string | undefined> {
    const use = await this.update(presented, (snapshot) => this.useIn(snapshot, presented));
    if ('refusal' in use) throw use.refusal;
    if (use.replacement === undefined) return undefined;
    if (this.settings.isSingleUse) await this.claimReplacement(presented);
    // If this write fails, the old token stays valid until the new token is first used.
    else await this.startGrace(presented, { graceMs: this.settings.graceMs }).catch(() => {});
    return use.replacement;
  }

  /** Logs out the token's device. */
  async end(presented: PresentedToken): Promise<void> {
    await this.update(presented, (snapshot) => {
      const device = this.deviceIn(snapshot, presented);
      const problem = this.problemOf(device, presented, snapshot.now);
      if (problem === 'reused' && this.settings.onReuse === 'refuse') throw this.alreadyUsed();
      if (!removeDevice(snapshot, presented.userId, device.id)) {
        throw this.settings.refusal('expired', 'expired');
      }
    });
  }

  private useIn(snapshot: Snapshot, presented: PresentedToken): UseResult {
    const { now } = snapshot;
    const { accuracyMs, graceMs, rotate, onReuse } = this.settings;
    const device = this.deviceIn(snapshot, presented);
    const problem = this.problemOf(device, presented, now);
    if (problem === 'reused' && onReuse === 'refuse') return { refusal: this.alreadyUsed() };
    if (problem !== undefined) {
      changeDevices(snapshot, { remove: [device.id] });
      snapshot.afterWrite(() => publishDeviceRevoked(presented.userId, device.id, problem));
      return { refusal: this.settings.refusal(problem, `${problem}, so its device is logged out`) };
    }
    const status = statusOf(presented, device.secrets, now);
    if (status.is === 'replaced') return { replacement: status.replacement };

    const used = now - device.used >= accuracyMs ? now : device.used;
    const next = rotate
      ? nextSecret(presented.secret, device.secrets, { now, until: now + graceMs })
      : undefined;
    if (next !== undefined || used !== device.used) {
      const expires = this.settings.expiry(device.created, used);
      const secrets = next?.stored ?? device.secrets;
      changeDevices(snapshot, { save: { ...device, used, expires, secrets } });
    }
    return { replacement: next?.secret };
  }

  /**
   * Of the requests that sent a single-use token, only the one that ends its grace period gets the
   * replacement. The others get an error.
   */
  private async claimReplacement(presented: PresentedToken): Promise<void> {
    const claim = { by: randomUUID(), mayBeStored: false };
    const attempt = (): Promise<boolean> => this.startGrace(presented, claim);
    let isMine: boolean;
    try {
      // The second attempt finds out what became of a write that got no response.
      isMine = await attempt().catch(attempt);
    } catch (error) {
      if (error instanceof TokenRefused || !claim.mayBeStored) throw error;
      // The old token may be used up, so a 503 could leave the client with no token that works.
      this.records.repairLater(() => attempt().catch(ignoreRefusal));
      return;
    }
    if (!isMine) throw this.alreadyUsed();
  }

  /**
   * Starts the grace period of the old token, once the rotation is known to be stored. It cannot
   * start earlier: a write that timed out may still succeed, and the client, which got 503, has
   * only its old token for a retry. Returns whether this call, or this claim, started the period.
   */
  private startGrace(
    presented: PresentedToken,
    grace: { graceMs: number } | { by: string; mayBeStored: boolean },
  ): Promise<boolean> {
    return this.update(presented, (snapshot) => {
      const device = this.deviceIn(snapshot, presented);
      // A claim ends the period at time 0, so that a replica with a slow clock sees it as over too.
      const end =
        'by' in grace ? { until: 0, by: grace.by } : { until: snapshot.now + grace.graceMs };
      const secrets = withGraceStarted(device.secrets, presented.secret, end);
      if ('by' in grace) grace.mayBeStored = secrets !== undefined;
      if (secrets === undefined) {
        return 'by' in grace && device.secrets.replaced.some(({ by }) => by === grace.by);
      }
      changeDevices(snapshot, { save: { ...device, secrets } });
      return true;
    });
  }

  private problemOf(
    device: StoredDevice,
    presented: PresentedToken,
    now: number,
  ): 'expired' | 'reused' | undefined {
    const expires = Math.min(device.expires, this.settings.expiry(device.created, device.used));
    if (expires <= now) return 'expired';
    return statusOf(presented, device.secrets, now).is === 'reused' ? 'reused' : undefined;
  }

  /** Returns the device that this token was issued to. For any other token, it throws. */
  private deviceIn(snapshot: Snapshot, presented: PresentedToken): StoredDevice {
    const device = snapshot.stored<StoredDevice>(deviceRecord(presented.deviceId));
    if (device === undefined || device.generation < generationIn(snapshot)) {
      throw this.settings.refusal('invalid', 'invalid: its device is not logged in');
    }
    if (statusOf(presented, device.secrets, snapshot.now).is === 'unknown') {
      throw this.settings.refusal('invalid', 'invalid: it was never issued to its device');
    }
    return device;
  }

  private alreadyUsed(): TokenRefused {
    return this.settings.refusal('reused', 'reused, and its device stays logged in');
  }

  private async read(presented: PresentedToken): Promise<Snapshot> {
    return this.records.read(userGroup(presented.userId), recordsOf(presented));
  }

  private update<T>(presented: PresentedToken, change: (snapshot: Snapshot) => T): Promise<T> {
    return this.records.update(userGroup(presented.userId), recordsOf(presented), change);
  }
}

function recordsOf({ deviceId }: PresentedToken): string[] {
  return [...DEVICE_INDEX_RECORDS, deviceRecord(deviceId)];
}

function ignoreRefusal(error: unknown): void {
  if (!(error instanceof TokenRefused)) throw error;
}
