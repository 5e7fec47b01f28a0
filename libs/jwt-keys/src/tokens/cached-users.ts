import { LRUCache } from 'lru-cache';
import { andThen, type Awaitable } from '../async/awaitable.js';
import { flatCopy } from '../flat-string.js';
import { logger } from '../reporting/logger.js';
import type { Clock } from '../time/duration.js';
import { type AuthUser, idOf } from '../users/user.js';
import { actorOf } from './claim-rules.js';
import type { Revocations, UserStatus } from './revocations.js';
import type { UserCacheSettings } from './user-cache-options.js';
import type { TokenIdentity } from './token-identity.js';
import { UserSnapshot } from './user-snapshot.js';
import type { VerifiedToken } from './verified-token.js';

// A large token counts as several, so that `size` limits the memory of the keys too.
const CHARACTERS_PER_PLACE = 2048;

const OTHER_ID =
  '`users.findById` returned a user whose id is not the id that it was given. `userCache` does ' +
  'not keep such a user, because `invalidate` could not find the copy. If your tokens name users ' +
  'by something other than their id, look them up in `users.findByClaims`.';
const USER_WAS_CHANGED =
  'A handler or a getter changed a user object that `userCache` had kept, so the user was loaded ' +
  'again. Requests with the same token share that object. Return plain data from `users`, and ' +
  'change only a copy of it.';

type Status = UserStatus | undefined;
type Load = () => Awaitable<TokenIdentity>;

/** What the store said before a lookup began, about the token's subject and about its user. */
interface Version {
  readonly ofSubject: Status;
  readonly ofUser: Status;
  readonly loadedAt: number;
}

interface Entry {
  /** The id under which the user is invalidated. With `findByClaims`, it may not be the subject. */
  readonly userId: string;
  readonly copy?: Version & { readonly user: AuthUser; readonly snapshot: UserSnapshot };
}

/**
 * Keeps each token's user for a while. A copy is used only if the store still says what it said
 * before the copy was loaded, so a lookup that overlaps an invalidation is never reused.
 */
export class CachedUsers {
  readonly #entries: LRUCache<string, Entry>;
  readonly #warnings = new Set<string>();

  constructor(
    private readonly settings: UserCacheSettings,
    private readonly revocations: Revocations,
    private readonly clock: Clock,
  ) {
    this.#entries = new LRUCache({
      maxSize: settings.size,
      sizeCalculation: (_, jwt): number => Math.ceil(jwt.length / CHARACTERS_PER_PLACE),
    });
  }

  /**
   * Only `users` lookups are cached. An impersonation is left out, because its lookup also checks
   * that the actor is still a superuser.
   */
  covers({ authority, claims }: VerifiedToken): boolean {
    return !authority.isExternal && actorOf(claims) === undefined;
  }

  /** `status` is what the revocation check has read about the token's subject, if it has one. */
  find(token: VerifiedToken, status: Status, load: Load): Awaitable<TokenIdentity> {
    const { userId, copy } = this.#entries.get(token.jwt) ?? { userId: token.subject };
    const isSubject = userId === undefined || userId === token.subject;
    return andThen(isSubject ? status : this.revocations.check(token, userId), (ofUser) => {
      const now = this.clock();
      const isCurrent = copy && isSame(copy.ofSubject, status) && isSame(copy.ofUser, ofUser);
      if (isCurrent && this.isFresh(now - copy.loadedAt)) {
        if (copy.snapshot.isUnchanged) {
          return { user: copy.user, auth: token.claims, token, generation: ofUser?.generation };
        }
        // The change may never have been saved, so it must not decide what this request may do.
        this.warnOnce(USER_WAS_CHANGED);
      }
      return this.loadAndKeep(token, userId, { ofSubject: status, ofUser, loadedAt: now }, load);
    });
  }

  private async loadAndKeep(
    token: VerifiedToken,
    userId: string | undefined,
    version: Version,
    load: Load,
  ): Promise<TokenIdentity> {
    this.#entries.delete(token.jwt);
    const identity = await load();
    const { user } = identity;
    if (idOf(user) === userId) {
      const copy = { user, snapshot: new UserSnapshot(user), ...version };
      this.#entries.set(flatCopy(token.jwt), { userId, copy });
    } else if (token.authority.findsByClaims) {
      // The store was not asked about this id before the lookup, so only the next lookup is kept.
      this.#entries.set(flatCopy(token.jwt), { userId: idOf(user) });
    } else {
      this.warnOnce(OTHER_ID);
    }
    return identity;
  }

  /** A negative age means that the clock was set back, so the real age is unknown. */
  private isFresh(ageMs: number): boolean {
    return ageMs >= 0 && ageMs < this.settings.ttlMs;
  }

  private warnOnce(message: string): void {
    if (this.#warnings.has(message)) return;
    this.#warnings.add(message);
    logger.warn(message);
  }
}

function isSame(a: Status, b: Status): boolean {
  return a?.generation === b?.generation && a?.invalidation === b?.invalidation;
}
