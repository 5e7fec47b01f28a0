import { type Snapshot, userGroup, type UserRecords } from '../records/user-records.js';
import { events } from '../reporting/events.js';
import { GENERATION, generationIn } from '../tokens/revocations.js';

// An API token is stored twice. The user's index lists it, and a lookup record under its hash lets
// a request check it in one read. It is added to the index first and removed from the index last,
// so a crash never leaves a working token that cannot be revoked.

export interface StoredToken {
  readonly id: string;
  readonly userId: string;
  readonly name: string;
  readonly created: number;
  readonly expires?: number;
  readonly hash: string;
  /** The user's generation when the token was created. Version 0.1.0 did not store it. */
  readonly generation?: number;
  readonly scope?: readonly string[];
  /** Only the lookup record has this. */
  readonly lastUsed?: number;
}

/**
 * The lookup record of a token with a scope. Version 0.1.0 would ignore the scope, so its `expires`
 * is 0 and that version rejects the token. The record keeps its name and its `id`, so that version
 * can still revoke the token.
 */
interface ScopedLookup extends StoredToken {
  /** The real expiry, or `null` if there is none. */
  readonly scopedUntil?: number | null;
}

/** The `logoutAll` calls that have started a new generation and are still revoking API tokens. */
interface RunningLogouts {
  readonly ids: readonly string[];
}

export const LOOKUP = 'token';
const INDEX = 'api-tokens';
export const RUNNING_LOGOUTS = 'running-logouts';

/** The records in a user's group that the functions of this file read. */
export const API_TOKEN_RECORDS = [GENERATION, INDEX, RUNNING_LOGOUTS];

/**
 * If a replica crashes during `logoutAll`, the user can create API tokens again after this time.
 */
const RUNNING_LOGOUT_MS = 10_000;
const REVOKED_MARK_MS = 86_400_000;
/**
 * This limit on parallel calls leaves connections for requests in a Postgres pool of the default
 * size.
 */
const MAX_PARALLEL_CALLS = 5;

export function lookupGroup(hash: string): string {
  return `api-token:${hash}`;
}

/** Returns the name of the record that stops a delayed write from restoring a revoked token. */
export function revokedMark(id: string): string {
  return `revoked:${id}`;
}

/** Returns the token in a lookup record, unless it is missing or has expired. */
export function tokenInLookup(snapshot: Snapshot): StoredToken | undefined {
  let token = snapshot.stored<ScopedLookup>(LOOKUP);
  if (token?.scopedUntil !== undefined) {
    const { scopedUntil, ...fields } = token;
    token = { ...fields, expires: scopedUntil ?? undefined };
  }
  return (token?.expires ?? Infinity) > snapshot.now ? token : undefined;
}

export function setLookup(snapshot: Snapshot, token: StoredToken): void {
  if (token.scope === undefined) return snapshot.set(LOOKUP, token);
  const record = { ...token, expires: 0, scopedUntil: token.expires ?? null };
  snapshot.set<ScopedLookup>(LOOKUP, record, token.expires ?? Infinity);
}

/** Adds `lastUsed` to listed tokens, from their lookup records. */
export async function withLastUsed(
  records: UserRecords,
  tokens: readonly StoredToken[],
): Promise<StoredToken[]> {
  const times = new Map<string, number | undefined>();
  await inBatches(tokens, async ({ id, hash }) => {
    const stored = tokenInLookup(await records.read(lookupGroup(hash), [LOOKUP]));
    if (stored?.id === id) times.set(id, stored.lastUsed);
  });
  return tokens.map((token) => ({ ...token, lastUsed: times.get(token.id) }));
}

export function listedTokens(snapshot: Snapshot): StoredToken[] {
  const tokens = snapshot.get<{ tokens: StoredToken[] }>(INDEX)?.tokens ?? [];
  return tokens.filter(({ expires = Infinity }) => expires > snapshot.now);
}

export function setListedTokens(snapshot: Snapshot, tokens: StoredToken[]): void {
  if (tokens.length === 0) return snapshot.delete(INDEX);
  const last = tokens.reduce((latest, { expires = Infinity }) => Math.max(latest, expires), 0);
  snapshot.set(INDEX, { tokens, expires: Number.isFinite(last) ? last : undefined });
}

export function isFromEarlierGeneration({ generation }: StoredToken, snapshot: Snapshot): boolean {
  return generation !== undefined && generation < generationIn(snapshot);
}

export function isLogoutRunning(snapshot: Snapshot): boolean {
  return snapshot.get(RUNNING_LOGOUTS) !== undefined;
}

export function setLogoutRunning(snapshot: Snapshot, id: string, isRunning: boolean): void {
  const others =
    snapshot.get<RunningLogouts>(RUNNING_LOGOUTS)?.ids.filter((other) => other !== id) ?? [];
  const ids = isRunning ? [...others, id] : others;
  if (ids.length === 0) return snapshot.delete(RUNNING_LOGOUTS);
  snapshot.set<RunningLogouts>(RUNNING_LOGOUTS, { ids, expires: snapshot.now + RUNNING_LOGOUT_MS });
}

export function publishTokenRevoked({ userId, id }: StoredToken): void {
  events.revocation.publish({ kind: 'api-token', userId, id, cause: 'requested' });
}

/**
 * Revokes tokens of one user, and resolves to the tokens that this call revoked. The index is
 * written once, so the cost is linear. `onRevoked` is called once for each token, even if several
 * replicas revoke it.
 */
export async function revokeTokens(
  records: UserRecords,
  tokens: readonly StoredToken[],
  onRevoked: (token: StoredToken) => void = publishTokenRevoked,
): Promise<StoredToken[]> {
  if (tokens[0] === undefined) return [];
  const revoked: StoredToken[] = [];
  const finishLater = (unfinished: StoredToken[]): void =>
    records.repairLater(() => revokeTokens(records, unfinished, onRevoked));
  const deleteLookup = (token: StoredToken): Promise<void> => {
    const mark = revokedMark(token.id);
    return records.update(lookupGroup(token.hash), [LOOKUP, mark], (snapshot) => {
      if (snapshot.stored<StoredToken>(LOOKUP)?.id === token.id) snapshot.delete(LOOKUP);
      if (snapshot.stored(mark)) return;
      snapshot.set(mark, { expires: snapshot.now + REVOKED_MARK_MS });
      snapshot.afterWrite((isLate) => {
        onRevoked(token);
        if (isLate) finishLater([token]);
        else revoked.push(token);
      });
    });
  };
  try {
    await inBatches(tokens, deleteLookup);
    const ids = new Set(tokens.map(({ id }) => id));
    await records.update(userGroup(tokens[0].userId), [INDEX], (snapshot) => {
      const listed = listedTokens(snapshot);
      const kept = listed.filter(({ id }) => !ids.has(id));
      if (kept.length < listed.length) setListedTokens(snapshot, kept);
    });
    // The lookups are deleted again, because a replica of version 0.1.0 ignores the revoked mark
    // and may have rewritten the lookup record of a token that was still listed.
    await inBatches(tokens, deleteLookup);
  } catch (error) {
    if (revoked.length > 0) finishLater(revoked);
    throw error;
  }
  return revoked;
}

/**
 * Runs `task` for each item, a few at a time. A failure does not stop the other tasks, because
 * their records may be on a server that works. At the end, it rejects with the first error.
 */
async function inBatches<T>(items: readonly T[], task: (item: T) => Promise<void>): Promise<void> {
  let failure: PromiseRejectedResult | undefined;
  for (let start = 0; start < items.length; start += MAX_PARALLEL_CALLS) {
    const results = await Promise.allSettled(
      items.slice(start, start + MAX_PARALLEL_CALLS).map(task),
    );
    failure ??= results.find((result) => result.status === 'rejected');
  }
  if (failure) throw failure.reason;
}
