import type { RateWindow } from './store.js';
import { bounded } from './window-rules.js';

/** What a throttle's default key puts before a user's id. */
export const USER_KEY = 'user:';

const MARK = `|${USER_KEY}`;

/** A key in two parts. `start` runs through its first `|user:`, and is empty if it has none. */
export interface KeyParts {
  readonly key: string;
  readonly start: string;
  readonly rest: string;
}

/**
 * A window that may bring its key's parts. Hashing a newly joined text is the dearest step of a
 * count in memory, while the parts are texts that each of the user's requests brings again.
 */
export interface PartedWindow extends RateWindow {
  readonly parts?: KeyParts;
}

/** Whether every key that begins with `text` has it as its `start`. */
export function isStart(text: string): boolean {
  return text !== '' && split(text).start === text;
}

/** The same parts for the same key, whether or not the window brings them. */
export function partsOf({ key, parts }: PartedWindow): KeyParts {
  const kept = bounded(key);
  // A store that wraps this one may have copied the window, and changed its key.
  return parts !== undefined && parts.key === kept ? parts : split(kept);
}

function split(key: string): KeyParts {
  const mark = key.indexOf(MARK);
  const end = mark === -1 ? 0 : mark + MARK.length;
  return { key, start: key.slice(0, end), rest: key.slice(end) };
}
