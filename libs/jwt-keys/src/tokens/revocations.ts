import { Injectable } from '@nestjs/common';
import { andThen, type Awaitable } from '../async/awaitable.js';
import { digest } from '../digest.js';
import { TokenRefused } from '../errors/refusals.js';
import { type Expiring, type Snapshot, userGroup, UserRecords } from '../records/user-records.js';
import type { Claims } from '../users/user.js';
import { actorOf, idClaim } from './claim-rules.js';
import { TokenSettings } from './token-settings.js';
import type { VerifiedToken } from './verified-token.js';

/**
 * The name of the record of a user's latest `logoutAll`. Each `logoutAll` starts a new generation.
 * Tokens carry its `number` in their `gen` claim, and tokens of an older generation are revoked.
 */
export const GENERATION = 'generation';

export interface Generation {
  readonly number: number;
  readonly at: number;
}

/** The name of the record of a user's latest `UserCache.invalidate`. */
export const INVALIDATION = 'invalidation';

export interface Invalidation {
  readonly id: string;
}

/** What the revocation check has read about a user. */
export interface UserStatus {
  readonly generation: number;
  /** The id of the user's latest invalidation. It is read only if `userCache` is on. */
  readonly invalidation: string | undefined;
}

// This margin allows for a refresh that ran during the logout, and for clock differences between
// replicas.
const MARGIN_SECONDS = 300;

export function deviceRecord(id: string): string {
  return `device:${id}`;
}

export function generationIn(snapshot: Snapshot): number {
  return snapshot.get<Generation>(GENERATION)?.number ?? 0;
}

/** Starts a new generation, which revokes all of the user's existing JWTs and devices. */
export function advanceGeneration(snapshot: Snapshot): Generation {
  // The number is based on the clock, so it still grows after a store has lost the record.
  const number = Math.max(generationIn(snapshot) + 1, Math.floor(snapshot.now));
  const at = Math.max(snapshot.now, snapshot.get<Generation>(GENERATION)?.at ?? 0);
  // The record never expires, because the expiry times of the revoked tokens are unknown.
  snapshot.set<Generation>(GENERATION, { number, at });
  return { number, at };
}

export function loginRecord(token: VerifiedToken): string {
  return `login:${loginIdOf(token)}`;
}

/** Returns the id of the token's login. All tokens that were refreshed from one login share it. */
export function loginIdOf({ claims, jwt }: VerifiedToken): string {
  const id = idClaim(claims.orig_jti) ?? idClaim(claims.jti);
  // A token without an id is identified by a hash of its header and payload. The signature is left
  // out, because one token can have several valid signatures.
  return id ?? digest(jwt.slice(0, jwt.lastIndexOf('.')));
}

/** Returns the id of the token's device. Only this application's own tokens can have one. */
export function deviceIdOf({ claims, authority }: VerifiedToken): string | undefined {
  return authority.isExternal ? undefined : idClaim(claims.device_id);
}

/**
 * Returns the latest expiry time, in seconds, of this token and the earlier tokens of its login.
 */
export function loginExpiry({ exp = 0, orig_exp: earlier }: Claims): number {
  return typeof earlier === 'number' ? Math.max(exp, earlier) : exp;
}

/** Checks and records the revocation of verified tokens. It caches nothing. */
@Injectable()
export class Revocations {
  constructor(
    private readonly records: UserRecords,
    private readonly settings: TokenSettings,
  ) {}

  /** Throws if the token is revoked. Otherwise it returns the user's status from the same read. */
  check(token: VerifiedToken, subject: string): Awaitable<UserStatus> {
    const login = loginRecord(token);
    const deviceId = deviceIdOf(token);
    const hasUserCache = this.settings.userCache !== undefined;
    const names = [GENERATION, login];
    if (deviceId !== undefined) names.push(deviceRecord(deviceId));
    if (hasUserCache) names.push(INVALIDATION);
    return andThen(this.records.read(userGroup(subject), names), (snapshot) => {
      if (snapshot.stored(login)) throw revoked('its login was logged out');
      // The device record must exist, so that the token is rejected if the store has lost its data.
      const device =
        deviceId === undefined
          ? undefined
          : snapshot.get<{ generation: number }>(deviceRecord(deviceId));
      if (deviceId !== undefined && device === undefined) {
        throw revoked('its device was logged out or has expired');
      }
      const { gen, iat } = token.claims;
      // A device that `logoutAll` has spared is in a newer generation than its earlier tokens.
      const own = typeof gen === 'number' ? Math.max(gen, device?.generation ?? gen) : undefined;
      if (isIssuedBeforeLogout(snapshot, token.authority.isExternal ? undefined : own, iat)) {
        throw revoked('its user logged out everywhere');
      }
      return andThen(this.checkActor(token), () => ({
        generation: generationIn(snapshot),
        invalidation: hasUserCache ? snapshot.stored<Invalidation>(INVALIDATION)?.id : undefined,
      }));
    });
  }

  /** Throws if the user has logged out everywhere since the token was issued. */
  async checkGeneration({ claims }: VerifiedToken, subject: string): Promise<void> {
    const snapshot = await this.records.read(userGroup(subject), [GENERATION]);
    if (isIssuedBeforeLogout(snapshot, claims.gen, claims.iat)) {
      throw revoked('its user logged out everywhere');
    }
  }

  /** Returns the user's current generation, which a new token must carry. */
  async generation(subject: string): Promise<Generation> {
    const snapshot = await this.records.read(userGroup(subject), [GENERATION]);
    return snapshot.get<Generation>(GENERATION) ?? { number: 0, at: -Infinity };
  }

  /**
   * Revokes the token and every token refreshed from the same login. The snapshot must hold the
   * token's `loginRecord`. Returns `false` if that login was already revoked.
   */
  revokeLogin(snapshot: Snapshot, token: VerifiedToken): boolean {
    const name = loginRecord(token);
    const earlier = snapshot.stored<Expiring>(name);
    const expires = this.lastAcceptedAt(token, snapshot.now / 1000) * 1000;
    if (earlier === undefined || (earlier.expires ?? Infinity) < expires) {
      snapshot.set(name, Number.isFinite(expires) ? { expires } : {});
    }
    return earlier === undefined;
  }

  /** Rejects an impersonation token if the superuser who requested it has logged out everywhere. */
  private checkActor({ claims, authority }: VerifiedToken): Awaitable<void> {
    const act = authority.isExternal ? undefined : actorOf(claims);
    if (act === undefined) return;
    return andThen(this.records.read(userGroup(act.sub), [GENERATION]), (snapshot) => {
      if (isIssuedBeforeLogout(snapshot, act.gen, claims.iat)) {
        throw revoked('its impersonator logged out everywhere');
      }
    });
  }

  /**
   * Returns the last second at which a token of this login could be accepted if it were not
   * revoked.
   */
  private lastAcceptedAt({ claims, authority }: VerifiedToken, now: number): number {
    // A token without `exp` would work again if `jwt.maxAgeWithoutExp` were raised later.
    if (!authority.verifyExpiration || claims.exp === undefined) return Infinity;
    const { expiresIn, refreshWindow = 0 } = this.settings;
    // Another service with the same keys may keep refreshing the token until the refresh window
    // ends.
    const windowEnd = typeof claims.orig_iat === 'number' ? claims.orig_iat + refreshWindow : 0;
    const lastExpiry = Math.max(loginExpiry(claims), Math.max(now, windowEnd) + expiresIn);
    return lastExpiry + authority.leeway + MARGIN_SECONDS;
  }
}

export function isIssuedBeforeLogout(
  snapshot: Snapshot,
  gen: unknown,
  iat: number | undefined,
): boolean {
  const generation = snapshot.get<Generation>(GENERATION);
  if (generation === undefined) return false;
  if (typeof gen === 'number') return gen < generation.number;
  // A token without `gen`, such as another issuer's, can only be compared by time. A token that was
  // issued in the same second as the logout is rejected.
  return iat === undefined || iat * 1000 <= generation.at;
}

function revoked(cause: string): TokenRefused {
  return new TokenRefused('token_revoked', `the token is revoked: ${cause}`);
}
