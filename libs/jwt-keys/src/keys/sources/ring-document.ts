import { messageOf, quote } from '../../reporting/log-text.js';
import { isRecord } from '../../type-guards.js';
import { decodeText } from '../parsing/key-file.js';
import { parseJwk } from '../parsing/parse-key.js';
import { bindKey } from '../ring/bind-key.js';
import type { ScheduledKey } from '../ring/key-schedule.js';

const VERSION = 1;

/** The seconds that are allowed for clock differences, and for a change to reach every replica. */
export const MARGIN_SECONDS = 60;

/** A key of a ring file. */
export interface FileKey extends ScheduledKey {
  /** The JWK exactly as it is in the file, including members that other tools added. */
  readonly jwk: Readonly<Record<string, unknown>>;
  /**
   * How long the key's tokens are accepted, in seconds. A plain JWK set does not have this value.
   */
  readonly tokenLifetime: number | undefined;
}

/** A ring file: a JWK set (RFC 7517) with a format version, and dates on its keys. */
export interface RingDocument {
  readonly keys: readonly FileKey[];
  readonly otherMembers: Readonly<Record<string, unknown>>;
}

/**
 * Parses a ring file. For a bad file, it throws an error that describes the problem and reveals no
 * key.
 */
export function parseRing(bytes: Uint8Array): RingDocument {
  const { version = VERSION, keys, ...otherMembers } = parseSet(bytes);
  if (version !== VERSION) {
    throw new TypeError(
      `"version" is not the number ${VERSION}, which is the only format that this release reads.`,
    );
  }
  if (!Array.isArray(keys) || keys.length === 0) {
    throw new TypeError('it is not a JWK set: "keys" must be a list of at least one key.');
  }
  const read = keys.map((jwk: unknown, index) => {
    try {
      return parseKey(jwk);
    } catch (error) {
      throw new TypeError(`keys[${index}] ${messageOf(error)}`);
    }
  });
  const kids = new Set<string | undefined>();
  for (const { kid } of read.map(({ key }) => key)) {
    if (kid !== undefined && kids.has(kid)) {
      throw new TypeError(`two keys have the kid ${quote(kid)}.`);
    }
    kids.add(kid);
  }
  // If the set has no dates, the first key that can sign is the signing key, as in a list of keys.
  const undated = read.some(({ signsFrom }) => signsFrom !== undefined)
    ? undefined
    : read.find(({ key, signsUntil }) => key.canSign && signsUntil === undefined);
  return {
    keys: read.map((entry) => (entry === undated ? { ...entry, signsFrom: 0 } : entry)),
    otherMembers,
  };
}

export function formatRing({ keys, otherMembers }: RingDocument): string {
  const date = (at: number | undefined): string | undefined =>
    at === undefined ? undefined : new Date(at).toISOString();
  const set = {
    version: VERSION,
    ...otherMembers,
    keys: keys.map(({ jwk, createdAt, signsFrom, signsUntil, tokenLifetime }) => ({
      ...jwk,
      created_at: date(createdAt),
      signs_from: date(signsFrom),
      signs_until: date(signsUntil),
      token_lifetime: tokenLifetime,
    })),
  };
  return `${JSON.stringify(set, undefined, 2)}\n`;
}

function parseSet(bytes: Uint8Array): Record<string, unknown> {
  const text = decodeText(bytes)?.trim();
  if (text === undefined) throw new TypeError('it is not text in UTF-8, UTF-16 or UTF-32.');
  if (text === '') throw new TypeError('it is empty.');
  if (text.includes('-----BEGIN') && !text.startsWith('{')) {
    throw new TypeError(
      'it is PEM, not a JWK set. Read one key with `keyFile(path)`, as in ' +
        '`keys: [{ privateKey: keyFile(path) }]`.',
    );
  }
  try {
    const value: unknown = JSON.parse(text);
    return isRecord(value) ? value : {};
  } catch (error) {
    // The parser's message may quote a key, so only the position is taken from it.
    const position = /^[{[]/.test(text) ? /at position (\d+)/.exec(messageOf(error))?.[1] : '0';
    const line = position && ` at line ${text.slice(0, Number(position)).split('\n').length}`;
    throw new TypeError(
      `it is not valid JSON${line ?? ''}. Look for a comment, an extra comma or a missing bracket.`,
    );
  }
}

function parseKey(jwk: unknown): FileKey {
  if (!isRecord(jwk)) throw new TypeError('is not a JWK.');
  const key = bindKey(parseJwk(jwk), { isInRingFile: true });
  const signsUntil = parseDate(jwk, 'signs_until');
  const signsFrom = parseDate(jwk, 'signs_from');
  const tokenLifetime = parseLifetime(jwk.token_lifetime);
  return {
    key,
    jwk,
    createdAt: parseDate(jwk, 'created_at'),
    signsFrom: key.canSign ? signsFrom : undefined,
    signsUntil,
    tokenLifetime,
    retiresAt:
      signsUntil === undefined || tokenLifetime === undefined
        ? undefined
        : signsUntil + (tokenLifetime + MARGIN_SECONDS) * 1000,
  };
}

function parseLifetime(seconds: unknown): number | undefined {
  if (seconds === undefined) return undefined;
  if (typeof seconds === 'number' && seconds > 0 && seconds < 1e10) return seconds;
  throw new TypeError('has a "token_lifetime" that is not a number of seconds.');
}

function parseDate(jwk: Record<string, unknown>, name: string): number | undefined {
  const text = jwk[name];
  if (text === undefined) return undefined;
  // A time zone is required, or each replica would read the time in its local zone.
  const format = /^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)$/;
  const at = typeof text === 'string' && format.test(text) ? Date.parse(text) : NaN;
  if (Number.isNaN(at)) {
    throw new TypeError(
      `has a "${name}" that is not a time with a time zone, such as 2027-01-31T12:00:00Z.`,
    );
  }
  return at;
}
