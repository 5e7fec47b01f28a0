import { randomUUID } from 'node:crypto';
import { digest, sameSecret } from '../digest.js';
import { TokenRefused } from '../errors/refusals.js';
import { type Snapshot, userGroup, type UserRecords } from '../records/user-records.js';
import { decodeToken, MAX_TOKEN_LENGTH } from '../tokens/decode.js';
import { type KindClassifier, tokenOfKind } from '../tokens/kind-classifier.js';
import { GENERATION, generationIn, isIssuedBeforeLogout } from '../tokens/revocations.js';
import { requireActive } from '../tokens/token-authenticator.js';
import type { UserProviderRef } from '../users/user-provider-ref.js';
import type { Claims } from '../users/user.js';
import {
  addDevice,
  DEVICE_INDEX_RECORDS,
  type DeviceLabels,
  publishDeviceRevoked,
} from './device-records.js';
import type { DeviceSettings } from './device-settings.js';
import { deriveSecret, firstSecret, type PresentedToken, random } from './permanent-token.js';

const EXCHANGE = 'exchange';

/**
 * Links an old token to its device. The record never expires, because nothing says how long the
 * `exchange` option would accept the token.
 */
interface StoredExchange {
  readonly userId: string;
  readonly deviceId: string;
  readonly hash: string;
  readonly salt: string;
}

/** The request that sent a token, and the labels of the device that an exchange would create. */
export interface TokenSender extends DeviceLabels {
  readonly request?: object;
}

/** A token of the application's previous system. */
export interface OldToken {
  /** The token in the form of its device's first permanent token. */
  readonly presented: PresentedToken;
  readonly isExchanged: boolean;
  /** Exchanges the token, unless that has happened. With `'ended'`, it gets no device. */
  readonly settle: (outcome: 'logged in' | 'ended') => Promise<PresentedToken>;
}

/**
 * Makes a token of a previous system the first permanent token of a new device. From then on,
 * rotation, grace, expiry and logout treat it like any other permanent token.
 */
export class TokenExchange {
  constructor(
    private readonly settings: DeviceSettings,
    private readonly records: UserRecords,
    private readonly kinds: KindClassifier,
    private readonly users: UserProviderRef,
  ) {}

  /** Looks the token up, or asks the `exchange` option about it. This writes nothing. */
  async find(token: string, sender: TokenSender): Promise<OldToken> {
    const { records, settings } = this;
    // An `exchange` that only checks a signature would turn an emailed link into a login.
    const kind = this.kinds.markOfToken(token);
    if (kind !== undefined) throw this.invalid(`it is ${tokenOfKind(kind)}`);
    if (!settings.exchange || typeof token !== 'string' || token.length > MAX_TOKEN_LENGTH) {
      throw this.invalid('it is malformed');
    }
    const claims = claimsOf(token);
    if (isOwnAccessToken(claims)) throw this.invalid('it is an access token');
    // A JWT is known by its signed part, because one signature can be written in several ways.
    const group = `exchange:${digest(claims ? token.slice(0, token.lastIndexOf('.')) : token)}`;
    const stored = (await records.read(group, [EXCHANGE])).get<StoredExchange>(EXCHANGE);
    if (stored !== undefined) {
      const presented = this.presentedAs(token, stored);
      const marker = markerRecord(stored.deviceId);
      if ((await records.read(userGroup(stored.userId), [marker])).get(marker)) {
        return { presented, isExchanged: true, settle: () => Promise.resolve(presented) };
      }
    }

    const user = await settings.exchange(token, sender.request);
    if (typeof user !== 'object' || user === null) {
      throw this.invalid(`\`${settings.option}.exchange\` returned no user`);
    }
    const userId = this.users.idOf(user);
    requireActive(user, userId);
    this.checkNotLoggedOut(await records.read(userGroup(userId), [GENERATION]), claims);
    const fresh = { userId, deviceId: randomUUID(), hash: digest(token), salt: random() };
    const settle: OldToken['settle'] = async (outcome) => {
      const link = await records.update(group, [EXCHANGE], (snapshot) => {
        const first = snapshot.get<StoredExchange>(EXCHANGE);
        if (first === undefined) snapshot.set(EXCHANGE, fresh);
        return first ?? fresh;
      });
      if (link.userId !== userId) throw this.invalid('it was exchanged for another user');
      const presented = this.presentedAs(token, link);
      await this.createOnce(presented, claims, outcome === 'ended' ? undefined : sender);
      return presented;
    };
    return { presented: this.presentedAs(token, fresh), isExchanged: false, settle };
  }

  /** The marker is written with the device and outlives it, so a logout cannot be undone. */
  private async createOnce(
    { userId, deviceId, secret }: PresentedToken,
    claims: Claims | undefined,
    labels: DeviceLabels | undefined,
  ): Promise<void> {
    const marker = markerRecord(deviceId);
    await this.records.update(userGroup(userId), [...DEVICE_INDEX_RECORDS, marker], (snapshot) => {
      if (snapshot.get(marker)) return;
      this.checkNotLoggedOut(snapshot, claims);
      snapshot.set(marker, {});
      if (labels === undefined) {
        return snapshot.afterWrite(() => publishDeviceRevoked(userId, deviceId, 'requested'));
      }
      const [generation, secrets] = [generationIn(snapshot), firstSecret(secret).stored];
      addDevice(snapshot, this.settings, { userId, id: deviceId, labels, generation, secrets });
    });
  }

  /** A token that is not a JWT has no date, so any `logoutAll` of its user ends it. */
  private checkNotLoggedOut(snapshot: Snapshot, claims: Claims | undefined): void {
    if (isIssuedBeforeLogout(snapshot, undefined, claims?.iat)) {
      throw this.invalid('its user logged out everywhere');
    }
  }

  private presentedAs(token: string, link: StoredExchange): PresentedToken {
    if (!sameSecret(digest(token), link.hash)) {
      throw this.invalid('it was exchanged with another signature');
    }
    return { userId: link.userId, deviceId: link.deviceId, secret: deriveSecret(token, link.salt) };
  }

  private invalid(cause: string): TokenRefused {
    return this.settings.refusal('invalid', `invalid: ${cause}`);
  }
}

function markerRecord(deviceId: string): string {
  return `exchanged:${deviceId}`;
}

/** Returns the unverified claims of a JWT, or `undefined` for any other token. */
function claimsOf(token: string): Claims | undefined {
  try {
    return decodeToken(token).claims;
  } catch (error) {
    if (error instanceof TokenRefused) return undefined;
    throw error;
  }
}

/** An `exchange` that only checks a signature must not turn a short token into a long login. */
function isOwnAccessToken(claims: Claims = {}): boolean {
  return typeof claims.gen === 'number' && (claims.device_id ?? claims.act) !== undefined;
}
