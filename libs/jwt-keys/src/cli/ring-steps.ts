import type { Algorithm } from '../keys/parsing/algorithms.js';
import { generateJwk, newKid } from '../keys/parsing/generate-key.js';
import { parseJwk } from '../keys/parsing/parse-key.js';
import { bindKey } from '../keys/ring/bind-key.js';
import { MAX_ATTEMPTS } from '../keys/ring/key-ring.js';
import { isWaiting, signerAt } from '../keys/ring/key-schedule.js';
import { JWKS_MAX_AGE } from '../keys/ring/key-source.js';
import { type FileKey, MARGIN_SECONDS, type RingDocument } from '../keys/sources/ring-document.js';
import { quote } from '../reporting/log-text.js';

/** The token lifetime of a new ring, in seconds, if `--token-lifetime` is not given. */
const DEFAULT_TOKEN_LIFETIME = 3600;

/**
 * The error for a step that would cause valid tokens to be rejected. `--force` runs the step
 * anyway.
 */
export class UnsafeStep extends Error {}

export interface StepOptions {
  readonly now: number;
  readonly force?: boolean;
  readonly alg?: Algorithm;
  readonly kid?: string;
  /** How long tokens are accepted, in seconds. */
  readonly tokenLifetime?: number;
}

/**
 * Creates a ring with one key. If it replaces a ring, the algorithm and the token lifetime default
 * to those of the old signing key.
 */
export async function generate(
  replaced: RingDocument | 'unreadable' | undefined,
  options: StepOptions,
): Promise<RingDocument> {
  if (replaced !== undefined) {
    throwUnlessForced(options, 'the file exists, and replacing it would log everyone out.');
  }
  const { now } = options;
  const signer = typeof replaced === 'object' ? signerAt(replaced.keys, now) : undefined;
  const alg = options.alg ?? signer?.key.alg ?? 'ES256';
  const tokenLifetime = options.tokenLifetime ?? signer?.tokenLifetime ?? DEFAULT_TOKEN_LIFETIME;
  return { keys: [await newKey(alg, now, tokenLifetime, options)], otherMembers: {} };
}

/** Adds a key that is published now and signs `publishFor` seconds later. */
export async function rotate(
  given: RingDocument,
  options: StepOptions & { readonly publishFor: number },
): Promise<RingDocument> {
  const { now, publishFor } = options;
  const ring = withLifetime(given, options.tokenLifetime, { mayLower: false });
  const signer = signerAt(ring.keys, now);
  if (signer === undefined) {
    throw new Error('this set has no key that signs, so it cannot be rotated.');
  }
  const waiting = ring.keys.filter((entry) => entry !== signer && isWaiting(entry, now));
  if (waiting[0] !== undefined) {
    throwUnlessForced(
      options,
      `${nameOf(waiting[0])} is already waiting to sign from ${formatTime(waiting[0].signsFrom)}.`,
    );
  }
  if (publishFor < JWKS_MAX_AGE + MARGIN_SECONDS) {
    throwUnlessForced(
      options,
      `other services need ${JWKS_MAX_AGE + MARGIN_SECONDS} s to see a new key, and would reject its tokens until then. Pass a longer \`--publish-for\`.`,
    );
  }
  const alg = options.alg ?? signer.key.alg;
  if (ring.keys.filter(({ key }) => key.alg === alg).length >= MAX_ATTEMPTS) {
    throwUnlessForced(
      options,
      `only an application with \`insistOnKid\` accepts more than ${MAX_ATTEMPTS} ${alg} keys. Run \`retire\` first.`,
    );
  }
  const at = now + publishFor * 1000;
  const keys = ring.keys.map((entry) => {
    if (entry === signer) return { ...entry, signsUntil: at };
    return waiting.includes(entry) ? { ...entry, signsFrom: undefined, signsUntil: now } : entry;
  });
  const tokenLifetime = options.tokenLifetime ?? signer.tokenLifetime;
  return { ...ring, keys: [...keys, await newKey(alg, at, tokenLifetime, options)] };
}

/** Removes the key `kid`. Without a `kid`, it removes every key whose tokens have all expired. */
export async function retire(
  given: RingDocument,
  kid: string | undefined,
  options: StepOptions,
): Promise<RingDocument> {
  const { now } = options;
  // With a kid, `--force` applies only to that key, and must not put the tokens of other keys at
  // risk.
  const mayLower = options.force === true && kid === undefined;
  const ring = withLifetime(given, options.tokenLifetime, { mayLower });
  const signer = signerAt(ring.keys, now);
  if (kid === undefined) {
    const canRetire = (entry: FileKey): boolean =>
      entry !== signer && !isWaiting(entry, now) && retirementRisk(entry, now) === undefined;
    const keys = ring.keys.filter((entry) => !canRetire(entry));
    if (keys.length === 0) {
      throw new Error('every key has expired, and a key ring needs at least one key.');
    }
    return { ...ring, keys };
  }

  const target = ring.keys.find(({ key }) => key.kid === kid);
  if (target === undefined) throw new Error(`the ring has no key with the kid ${quote(kid)}.`);
  const risk =
    target === signer ? 'is the key that signs. Run `rotate` first.' : retirementRisk(target, now);
  if (risk !== undefined) throwUnlessForced(options, `${nameOf(target)} ${risk}`);
  let keys = ring.keys.filter((entry) => entry !== target);
  const next = keys.find((entry) => entry !== signer && isWaiting(entry, now));
  if (target === signer) {
    keys = keys.filter((entry) => entry !== next);
    const nextSigner = next ?? (await newKey(target.key.alg, now, target.tokenLifetime, options));
    keys.push({ ...nextSigner, signsFrom: now });
  } else if (isWaiting(target, now)) {
    keys = keys.map((entry) =>
      entry === signer ? { ...entry, signsUntil: next?.signsFrom } : entry,
    );
  }
  if (keys.length === 0) {
    throw new Error('that is the last key, and a key ring needs at least one key.');
  }
  return { ...ring, keys };
}

/**
 * Sets the token lifetime of each key. Unless `mayLower` is set, a key keeps its longest lifetime,
 * because tokens that it signed earlier may last longer than today's tokens.
 */
export function withLifetime(
  ring: RingDocument,
  seconds: number | undefined,
  { mayLower }: { readonly mayLower: boolean },
): RingDocument {
  if (seconds === undefined) return ring;
  const keys = ring.keys.map((entry) => ({
    ...entry,
    tokenLifetime: mayLower ? seconds : Math.max(seconds, entry.tokenLifetime ?? 0),
  }));
  return { ...ring, keys };
}

/** Returns the reason if a token that this key signed may still be valid. */
function retirementRisk(entry: FileKey, now: number): string | undefined {
  if (isWaiting(entry, now + MARGIN_SECONDS * 1000)) return undefined;
  if (isWaiting(entry, now)) {
    return 'is about to sign, and a replica whose clock is ahead may already sign with it.';
  }
  if (entry.signsUntil === undefined) {
    return 'has no "signs_until", so its tokens may still be valid.';
  }
  if (entry.tokenLifetime === undefined) {
    return 'may have valid tokens. Say how long they last with `--token-lifetime`.';
  }
  const safeFrom = entry.signsUntil + (entry.tokenLifetime + MARGIN_SECONDS) * 1000;
  return now < safeFrom ? `may have valid tokens until ${formatTime(safeFrom)}.` : undefined;
}

async function newKey(
  alg: Algorithm,
  signsFrom: number,
  tokenLifetime: number | undefined,
  { now, kid }: StepOptions,
): Promise<FileKey> {
  const jwk = { kid: kid ?? newKid(now), ...(await generateJwk(alg)) };
  return { key: bindKey(parseJwk(jwk), {}), jwk, createdAt: now, signsFrom, tokenLifetime };
}

function throwUnlessForced({ force }: StepOptions, reason: string): void {
  if (force !== true) {
    throw new UnsafeStep(`${reason} Nothing was changed. To do it anyway, add \`--force\`.`);
  }
}

function nameOf({ key }: FileKey): string {
  return `the key ${key.kid === undefined ? 'without a kid' : quote(key.kid)}`;
}

/** Formats a time for people to read, in UTC and to the second. */
export function formatTime(at: number | Date | undefined): string {
  const date = new Date(at ?? NaN);
  return Number.isNaN(date.getTime()) ? '-' : date.toISOString().replace(/\.\d+Z$/, 'Z');
}
