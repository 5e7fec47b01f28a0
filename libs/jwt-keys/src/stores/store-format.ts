import type { RecordChange } from './store.js';
import { limitLength } from './window-rules.js';

/** The version of the layout in Redis and Postgres. */
export const STORE_FORMAT = 1;

/**
 * The store holds data that this release cannot read. If `open` throws this error, start-up stops.
 */
export class StoreFormatError extends Error {
  /** Logs show the error under this name. */
  override readonly name = 'StoreFormatError';
}

export function checkFormat(server: string, found: number): void {
  if (found <= STORE_FORMAT) return;
  throw new StoreFormatError(
    `${server} holds data in format ${found}, and this release of nestjs-jwt-keys reads up to ` +
      `format ${STORE_FORMAT}. Upgrade nestjs-jwt-keys, or give this application another prefix.`,
  );
}

export function checkPrefix(factory: string, prefix: unknown): void {
  if (typeof prefix === 'string' && /^[\w.:-]{1,40}$/.test(prefix)) return;
  throw new RangeError(`${factory}: prefix must be 1 to 40 letters, digits or any of _ - . :`);
}

// These characters are escaped. A Postgres string cannot hold NUL, UTF-8 cannot hold half of a
// surrogate pair, and braces in a key choose its Redis Cluster slot.
const ESCAPED_IN_VALUES = /[%\0\p{Surrogate}]/gu;
const ESCAPED_IN_NAMES = /[%{}\0\p{Surrogate}]/gu;
// Most names need no escape, and this test is several times faster than `replace`.
const MAY_NEED_ESCAPE = /[%{}\0\ud800-\udfff]/;

function escapeUnit(unit: string): string {
  return `%${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** Returns a key, group or name as it is stored. Different strings stay different. */
export function escapeName(text: string): string {
  const name = limitLength(text);
  return MAY_NEED_ESCAPE.test(name) ? name.replace(ESCAPED_IN_NAMES, escapeUnit) : name;
}

function escapeValue<T>(value: string | T): string | T {
  return typeof value === 'string' ? value.replace(ESCAPED_IN_VALUES, escapeUnit) : value;
}

export function unescapeValue(stored: string | null): string | null {
  if (stored === null) return null;
  return stored.replace(/%([\da-f]{4})/g, (_, hex: string) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
}

/**
 * A longer lifetime overflows in some stores, so it is stored as no expiry. This is over 300 years.
 */
export const LONGEST_TTL_MS = 1e13;

/**
 * Escapes a change for a server. It throws for a bad `ttlMs`, so that a write cannot fail halfway.
 */
export function sentChange({ name, expect, value, ttlMs }: RecordChange): RecordChange {
  if (ttlMs !== undefined && !(ttlMs > 0)) throw new RangeError('ttlMs must be above 0.');
  return {
    name: escapeName(name),
    expect: escapeValue(expect),
    value: escapeValue(value),
    ttlMs: ttlMs === undefined || ttlMs > LONGEST_TTL_MS ? undefined : Math.ceil(ttlMs),
  };
}
