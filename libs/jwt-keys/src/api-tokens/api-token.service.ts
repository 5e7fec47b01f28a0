import { randomBytes, randomUUID } from 'node:crypto';
import { Injectable } from '@nestjs/common';
import { andThen, type Awaitable } from '../async/awaitable.js';
import { digest } from '../digest.js';
import { rejectUnknownOptions, warnAboutUnknownOptions } from '../options/unknown-options.js';
import { type Snapshot, userGroup, UserRecords } from '../records/user-records.js';
import { Stores } from '../stores/stores.js';
import { generationIn } from '../tokens/revocations.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import type { AnyUser, AuthUser, UserId } from '../users/user.js';
import {
  API_TOKEN_RECORDS,
  isFromEarlierGeneration,
  isLogoutRunning,
  listedTokens,
  LOOKUP,
  lookupGroup,
  publishTokenRevoked,
  revokedMark,
  revokeTokens,
  setListedTokens,
  setLookup,
  type StoredToken,
  tokenInLookup,
  withLastUsed,
} from './api-token-records.js';
import type { ApiToken, ApiTokenOptions } from './api-token.js';
import {
  hashOfToken,
  isTokenString,
  type NewToken,
  newToken,
  normalizeHash,
  TOKEN_OPTIONS,
} from './new-token.js';
import { publicView } from './public-view.js';
import { UsageRecorder } from './usage-recorder.js';

export type { ApiToken, ApiTokenOptions };

/**
 * Creates, lists and revokes API keys: the random, long-lived tokens that `ApiTokenAuthentication`
 * accepts. It needs the `store` option. Each method takes a user or a user's id.
 *
 * @example
 * ```ts
 * import { Controller, Post, Req } from '@nestjs/common';
 * import { ApiTokenService, type AuthUser, CurrentUser } from 'nestjs-jwt-keys';
 *
 * @Controller('api-keys')
 * export class ApiKeysController {
 *   constructor(private readonly apiTokens: ApiTokenService) {}
 *
 *   @Post()
 *   create(@CurrentUser() user: AuthUser, @Req() request: object) {
 *     return this.apiTokens.create(user, { scope: ['read'], expiresIn: '90 days', request });
 *   }
 * }
 * ```
 */
@Injectable()
export class ApiTokenService {
  private readonly usage: UsageRecorder;

  /** @internal */
  constructor(
    private readonly records: UserRecords,
    private readonly users: UserProviderRef,
    stores: Stores,
  ) {
    this.usage = new UsageRecorder(stores.records);
  }

  /**
   * Creates an API key for the user. Show `token` to the user at once, because it cannot be read
   * again.
   */
  async create(
    user: AuthUser | AnyUser | UserId,
    options?: ApiTokenOptions,
  ): Promise<Required<ApiToken> & { readonly token: string }> {
    warnAboutUnknownOptions('ApiTokenService.create()', options, TOKEN_OPTIONS);
    const token = randomBytes(20).toString('hex');
    const fields = newToken(this.users.idOf(user), digest(token), options);
    return { ...(await this.add({ ...fields, isGenerated: true })), token };
  }

  /**
   * Stores a token that clients already have. Importing the same token again changes nothing, and
   * throws if it asks for another scope.
   */
  async import(
    user: AuthUser | AnyUser | UserId,
    token: string,
    options: ApiTokenOptions = {},
  ): Promise<Required<ApiToken>> {
    warnAboutUnknownOptions('ApiTokenService.import()', options, TOKEN_OPTIONS);
    return this.add(newToken(this.users.idOf(user), hashOfToken(token), options));
  }

  /**
   * Works like `import`, for a token of which you have only the hash. `hash` is the SHA-256 of the
   * whole token, as bytes or as a string in hex, base64 or base64url.
   */
  async importHash(
    user: AuthUser | AnyUser | UserId,
    hash: string | Uint8Array,
    options: ApiTokenOptions = {},
  ): Promise<Required<ApiToken>> {
    rejectUnknownOptions('ApiTokenService.importHash()', options, TOKEN_OPTIONS);
    return this.add(newToken(this.users.idOf(user), normalizeHash(hash), options));
  }

  /** Returns the user's tokens, oldest first. */
  async list(user: AuthUser | AnyUser | UserId): Promise<Required<ApiToken>[]> {
    const snapshot = await this.readUser(this.users.idOf(user));
    const tokens = listedTokens(snapshot);
    // An interrupted `logoutAll` left these tokens. They must be revoked before the list hides
    // them.
    await revokeTokens(
      this.records,
      tokens.filter((token) => isFromEarlierGeneration(token, snapshot)),
    );
    const current = tokens.filter((token) => !isFromEarlierGeneration(token, snapshot));
    return (await withLastUsed(this.records, current)).map(publicView);
  }

  /** Revokes one token by its `id`. Returns `false` if the user has no such token. */
  async revoke(user: AuthUser | AnyUser | UserId, id: string): Promise<boolean> {
    const matching = listedTokens(await this.readUser(this.users.idOf(user))).filter(
      (token) => token.id === id,
    );
    return (await revokeTokens(this.records, matching)).length > 0;
  }

  /**
   * Looks up a token string, and counts that as a use for `lastUsed`. Returns `null` if the token
   * is unknown, expired or revoked.
   */
  find(token: string): Awaitable<Required<ApiToken> | null> {
    return andThen(this.records.read(lookupGroup(digest(token)), [LOOKUP]), (snapshot) => {
      const entry = tokenInLookup(snapshot);
      // An imported hash may be the hash of an empty string, or of a token that can be guessed.
      if (entry === undefined || !isTokenString(token)) return null;
      this.usage.record(entry, snapshot);
      return publicView(entry);
    });
  }

  /**
   * Stores a token. On the second attempt, `firstGeneration` is the user's generation at the first
   * attempt.
   */
  private async add(token: NewToken, firstGeneration?: number): Promise<Required<ApiToken>> {
    const { entry, state, generation } = await this.addToIndex(token, firstGeneration);
    if (state === 'revoked') {
      publishTokenRevoked(entry);
      return publicView(entry);
    }
    let isActive: boolean;
    try {
      isActive = await this.activate(entry);
    } catch (error) {
      if (token.isGenerated) this.records.repairLater(() => this.discard(entry));
      throw error;
    }
    // The index entry was left over from a revocation. An import after a revocation restores the
    // token, so it is added again.
    if (!isActive && state === 'known' && firstGeneration === undefined) {
      return this.add(token, generation);
    }
    if (token.scope !== undefined && !isSameScope(token.scope, entry.scope)) {
      throw new Error('This API token is already stored with another scope. Revoke it first.');
    }
    return publicView(entry);
  }

  private addToIndex(
    { lifetimeMs, isGenerated, ...fields }: NewToken,
    firstGeneration: number | undefined,
  ): Promise<{ entry: StoredToken; state: 'known' | 'added' | 'revoked'; generation: number }> {
    return this.records.update(userGroup(fields.userId), API_TOKEN_RECORDS, (snapshot) => {
      const tokens = listedTokens(snapshot);
      const generation = firstGeneration ?? generationIn(snapshot);
      const known = tokens.find(({ hash }) => hash === fields.hash);
      if (known) return { entry: known, state: 'known', generation };
      const expires = lifetimeMs === undefined ? undefined : snapshot.now + lifetimeMs;
      const entry = { id: randomUUID(), ...fields, created: snapshot.now, expires, generation };
      // `logoutAll` also revokes the tokens that are created while it runs.
      if (isLogoutRunning(snapshot) || isFromEarlierGeneration(entry, snapshot)) {
        return { entry, state: 'revoked', generation };
      }
      setListedTokens(snapshot, [...tokens, entry]);
      snapshot.afterWrite((isLate) => {
        if (isLate && isGenerated) this.records.repairLater(() => this.discard(entry));
      });
      return { entry, state: 'added', generation };
    });
  }

  /**
   * Writes the lookup record, which makes a listed token work. Resolves to `false` if the token was
   * revoked in the meantime.
   */
  private async activate(entry: StoredToken): Promise<boolean> {
    const mark = revokedMark(entry.id);
    const outcome = await this.records.update(
      lookupGroup(entry.hash),
      [LOOKUP, mark],
      (snapshot) => {
        const existing = tokenInLookup(snapshot);
        if (existing && existing.userId !== entry.userId) return 'taken';
        if (snapshot.stored(mark)) return 'revoked';
        if (existing?.id !== entry.id) setLookup(snapshot, entry);
        snapshot.afterWrite((isLate) => {
          if (isLate) this.records.repairLater(() => this.confirm(entry));
        });
        return 'stored';
      },
    );
    if (outcome === 'stored') return this.confirm(entry);
    await this.discard(entry);
    if (outcome === 'taken') throw new Error('This API token already belongs to another user.');
    return false;
  }

  /**
   * Checks that the token was not revoked between its two writes. If it was, this completes the
   * revocation and resolves to `false`.
   */
  private async confirm(entry: StoredToken): Promise<boolean> {
    const snapshot = await this.readUser(entry.userId);
    // The call that removed the token from the index has already published the event.
    if (!listedTokens(snapshot).some(({ id }) => id === entry.id)) await this.discard(entry);
    else if (isFromEarlierGeneration(entry, snapshot)) await revokeTokens(this.records, [entry]);
    else return true;
    return false;
  }

  /** Removes a token without publishing an event. */
  private async discard(entry: StoredToken): Promise<void> {
    await revokeTokens(this.records, [entry], () => {});
  }

  private readUser(userId: string): Awaitable<Snapshot> {
    return this.records.read(userGroup(userId), API_TOKEN_RECORDS);
  }
}

function isSameScope(wanted: readonly string[], stored: readonly string[] | undefined): boolean {
  return wanted.length === stored?.length && wanted.every((name) => stored.includes(name));
}
