import { ConfigurationError } from '../errors/configuration-error.js';
import { TERMINAL_CONTROLS } from '../reporting/log-text.js';
import { logger } from '../reporting/logger.js';
import { isRecord } from '../type-guards.js';
import { OptionReader } from './option-reader.js';

// An application may pass a request's body as the options, so a client can choose the keys.
const MAX_WARNINGS = 100;
const MAX_KEY_LENGTH = 60;
const warnings = new Set<string>();

/**
 * Logs one warning for each key of `options` that is not in `known`. It does not throw, because
 * applications that work today may pass an object with more keys, such as a database row.
 */
export function warnAboutUnknownOptions(
  call: string,
  options: unknown,
  known: readonly string[],
): void {
  if (warnings.size >= MAX_WARNINGS) return;
  for (const problem of unknownOptions(options, known)) {
    const warning = `${call} ignores an option. ${problem}`;
    if (warnings.has(warning) || warnings.size >= MAX_WARNINGS) continue;
    warnings.add(warning);
    logger.warn(warning);
  }
}

/** Throws a `TypeError` that names each key of `options` that is not in `known`. */
export function rejectUnknownOptions(
  call: string,
  options: unknown,
  known: readonly string[],
): void {
  const problems = unknownOptions(options, known);
  if (problems.length > 0) throw new TypeError(`${call}: ${problems.join(' ')}`);
}

function unknownOptions(options: unknown, known: readonly string[]): readonly string[] {
  const unknown = isRecord(options) ? Object.keys(options).filter((k) => !known.includes(k)) : [];
  if (unknown.length === 0) return [];
  const printable = unknown.slice(0, MAX_WARNINGS).map((key) => [printableKey(key), true]);
  const reader = new OptionReader(Object.fromEntries(printable));
  for (const name of known) reader.value(name);
  try {
    reader.finish();
    return [];
  } catch (error) {
    if (error instanceof ConfigurationError) return error.faults;
    throw error;
  }
}

function printableKey(key: string): string {
  const escaped = JSON.stringify(key.slice(0, MAX_KEY_LENGTH)).slice(1, -1);
  return escaped.replace(TERMINAL_CONTROLS, '\ufffd');
}
