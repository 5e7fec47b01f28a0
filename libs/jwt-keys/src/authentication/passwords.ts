import { randomBytes } from 'node:crypto';
import { Unavailable } from '../errors/refusals.js';
import { logger } from '../reporting/logger.js';
import {
  parseScrypt,
  type ReadableHash,
  readHash,
  type ScryptCost,
  scryptHash,
  scryptOf,
} from './password-formats.js';
import { CheckDurations } from './password-timing.js';

export const MAX_PASSWORD_BYTES = 4096;

// OWASP lists several equally strong settings. This is the one that uses 16 MiB.
const COST: ScryptCost = { N: 16_384, r: 8, p: 5 };

/** Is checked when there is no hash to check. No password matches its empty key. */
const DECOY = scryptHash(COST, 'no-such-user', '');

// Signature checks share libuv's thread pool with hashing, so hashing uses only half of the pool.
const MAX_RUNNING = Math.max(1, Math.floor((Number(process.env.UV_THREADPOOL_SIZE) || 4) / 2));
const MAX_WAITING = 500;
const waiting: (() => void)[] = [];
let running = 0;

const durations = new CheckDurations();
const warnings = new Set<string>();

/**
 * Hashes a password with scrypt and a random salt. The result has 128 characters. Store it, and
 * check it with `verifyPassword`.
 *
 * @example
 * ```ts
 * import { hashPassword } from 'nestjs-jwt-keys';
 *
 * export async function newUser(email: string, password: string) {
 *   return { email, passwordHash: await hashPassword(password) };
 * }
 * ```
 */
export async function hashPassword(password: string): Promise<string> {
  if (!isPassword(password)) {
    throw new RangeError(`A password must be a string of at most ${MAX_PASSWORD_BYTES} bytes.`);
  }
  // The salt has 22 characters, so that the hash fits Django's password column of 128 characters.
  const salt = randomBytes(16).toString('base64url');
  const key = await withConcurrencyLimit(() => scryptOf(password, salt, COST));
  return ['scrypt', COST.N, salt, COST.r, COST.p, key].join('$');
}

/**
 * Checks a password against a hash from `hashPassword`, a bcrypt or Argon2 hash, or one of Django's.
 * bcrypt needs the package `bcrypt` or `bcryptjs`, and Argon2 needs `@node-rs/argon2` or `argon2`.
 * If there is no such user, pass `undefined`: the result is `false`, and takes as long as a wrong
 * password. A hash that cannot be read also gives `false`, and logs one warning for its format.
 *
 * @example
 * ```ts
 * import { verifyPassword } from 'nestjs-jwt-keys';
 *
 * declare function findUser(email: string): Promise<{ id: number; passwordHash: string } | null>;
 *
 * export async function verifyCredentials(email: string, password: string) {
 *   const user = await findUser(email);
 *   return (await verifyPassword(password, user?.passwordHash)) ? user : null;
 * }
 * ```
 */
export async function verifyPassword(
  password: string,
  hash: string | null | undefined,
): Promise<boolean> {
  if (!isPassword(password)) return false;
  const stored = (await readOrWarn(hash)) ?? DECOY;
  const { matches, ms } = await check(stored, password);
  if (matches) return true;
  // The first failure finds out how long a missing user takes, so that it is no faster than that.
  const decoyMs = durations.has(DECOY.work) ? 0 : (await check(DECOY, password)).ms;
  await durations.pad(stored.work, ms + decoyMs);
  return false;
}

/**
 * Returns `true` if a hash has a different format or a lower cost than `hashPassword` uses. Call it
 * after `verifyPassword` has succeeded, which is the only time that you have the password. It
 * returns `false` for a user who has no password.
 *
 * @example
 * ```ts
 * import { hashPassword, passwordNeedsRehash } from 'nestjs-jwt-keys';
 *
 * export async function upgradedHash(hash: string, correctPassword: string) {
 *   return passwordNeedsRehash(hash) ? hashPassword(correctPassword) : hash;
 * }
 * ```
 */
export function passwordNeedsRehash(hash: string | null | undefined): boolean {
  const stored = storedHash(hash);
  if (stored === undefined) return false;
  const { N = 0, r = 0, p = 0 } = parseScrypt(stored)?.cost ?? {};
  return N * r < COST.N * COST.r || N * r * p < COST.N * COST.r * COST.p;
}

export function isPassword(password: unknown): password is string {
  return typeof password === 'string' && Buffer.byteLength(password) <= MAX_PASSWORD_BYTES;
}

/** Returns `undefined` for a user with no password, which Django marks with a leading `!`. */
function storedHash(hash: string | Buffer | null | undefined): string | undefined {
  // A database driver returns a binary column as a Buffer.
  const value = String(hash ?? '');
  return value === '' || value.startsWith('!') ? undefined : value;
}

async function readOrWarn(hash: string | null | undefined): Promise<ReadableHash | undefined> {
  const stored = storedHash(hash);
  if (stored === undefined) return undefined;
  const result = await readHash(stored);
  if ('matches' in result) return result;
  const warning = `verifyPassword cannot read a password hash (format: ${result.format}), so its user cannot log in. ${result.problem}`;
  if (!warnings.has(warning)) logger.warn(warning);
  warnings.add(warning);
  return undefined;
}

function check(hash: ReadableHash, password: string): Promise<{ matches: boolean; ms: number }> {
  return withConcurrencyLimit(() => durations.measure(hash.work, () => hash.matches(password)));
}

async function withConcurrencyLimit<T>(work: () => Promise<T>): Promise<T> {
  if (waiting.length >= MAX_WAITING) {
    throw new Unavailable('overloaded', `${MAX_WAITING} passwords are waiting to be hashed`);
  }
  if (running < MAX_RUNNING) running++;
  else await new Promise<void>((resolve) => waiting.push(resolve));
  try {
    return await work();
  } finally {
    const next = waiting.shift();
    if (next) next();
    else running--;
  }
}
