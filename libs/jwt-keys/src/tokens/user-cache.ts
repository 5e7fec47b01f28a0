import { randomUUID } from 'node:crypto';
import { Injectable } from '@nestjs/common';
import { userGroup, UserRecords } from '../records/user-records.js';
import { logger } from '../reporting/logger.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import type { AnyUser, AuthUser, UserId } from '../users/user.js';
import { INVALIDATION, type Invalidation } from './revocations.js';
import { LONGEST_TTL_MS } from './user-cache-options.js';

/**
 * Tells every replica that a user has changed, so that the `userCache` option does not reuse the
 * old copy.
 *
 * @example
 * ```ts
 * import { Injectable } from '@nestjs/common';
 * import { UserCache } from 'nestjs-jwt-keys';
 * import { Pool } from 'pg';
 *
 * @Injectable()
 * export class RolesService {
 *   constructor(
 *     private readonly pool: Pool,
 *     private readonly userCache: UserCache,
 *   ) {}
 *
 *   async setRole(userId: number, role: string) {
 *     await this.pool.query('UPDATE users SET role = $1 WHERE id = $2', [role, userId]);
 *     await this.userCache.invalidate(userId);
 *   }
 * }
 * ```
 */
@Injectable()
export class UserCache {
  private hasWarned = false;

  /** @internal */
  constructor(
    private readonly records: UserRecords,
    private readonly users: UserProviderRef,
  ) {}

  /**
   * Makes every replica load this user again on the user's next request. Call it after your change
   * is committed. It throws a 503 error if the store is down. Without a `store`, it only logs a
   * warning.
   */
  async invalidate(user: AuthUser | AnyUser | UserId): Promise<void> {
    const group = userGroup(this.users.idOf(user));
    if (!this.records.available) return this.warnOfNoStore();
    // The record is written even if this process has no cache, because another process may have one.
    await this.records.update(group, [INVALIDATION], (read) => {
      // The record must outlive every copy from before it, whatever `ttl` another replica has.
      read.set<Invalidation>(INVALIDATION, { id: randomUUID() }, read.now + 2 * LONGEST_TTL_MS);
    });
  }

  private warnOfNoStore(): void {
    if (this.hasWarned) return;
    this.hasWarned = true;
    logger.warn(
      '`UserCache.invalidate` does nothing, because this process has no `store`. If another ' +
        'process has `userCache`, give this process the same `store`.',
    );
  }
}
