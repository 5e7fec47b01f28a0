import type { KeyInfo } from '../keys/ring/key-schedule.js';
import { alignColumns } from '../reporting/columns.js';
import { quote, TERMINAL_CONTROLS } from '../reporting/log-text.js';
import type { Inspection } from './inspect-token.js';
import { formatTime } from './ring-steps.js';

/**
 * Formats JSON with control characters escaped, so that a token or a file cannot control the
 * terminal.
 */
export function json(value: unknown): string {
  return JSON.stringify(value, undefined, 2).replace(
    TERMINAL_CONTROLS,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function keyTable(keys: readonly KeyInfo[]): string {
  const head = ['KID', 'ALG', 'STATE', 'CREATED', 'SIGNS FROM', 'RETIRE FROM'];
  const rows = keys.map(({ kid, alg, state, createdAt, signsFrom, retiresAt }) => [
    kid === undefined ? '-' : json(kid).slice(1, -1),
    alg,
    state,
    ...[createdAt, signsFrom, retiresAt].map(formatTime),
  ]);
  return alignColumns([head, ...rows]);
}

export function inspectionText(inspection: Inspection): string {
  const { header, claims } = inspection;
  const dates = (['iat', 'nbf', 'exp'] as const).flatMap((name) =>
    claims?.[name] === undefined ? [] : `${name}: ${formatTime(claims[name] * 1000)}`,
  );
  const parts = header === undefined ? [] : [`Header: ${json(header)}`, `Claims: ${json(claims)}`];
  return [...parts, ...dates, verdictOf(inspection)].join('\n');
}

function verdictOf(inspection: Inspection): string {
  if (inspection.verdict === 'unverified') {
    return 'Not verified: to check the token, pass a key ring with --ring.';
  }
  if (inspection.verdict === 'refused') {
    return `Rejected (${inspection.code}): ${inspection.reason}`;
  }
  const key =
    inspection.kid === undefined ? 'a key without a kid' : `the key ${quote(inspection.kid)}`;
  return `Accepted: signed by ${key}. Revocation and the user are not checked here.`;
}
