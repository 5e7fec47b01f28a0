import type { RingKey } from '../keys/ring/ring-key.js';
import { includes } from '../tokens/claim-pattern.js';
import type { KindSettings } from './kind-options.js';

/**
 * Returns an error for each kind whose old tokens cannot be told from access tokens, or from the
 * old tokens of another kind.
 */
export function sharedKeyErrors(
  kinds: readonly KindSettings[],
  ownKeys: readonly RingKey[],
): string[] {
  const rules = kinds.flatMap(({ name, legacy }) =>
    legacy ? [{ ...legacy, name, keys: legacy.keys ?? ownKeys }] : [],
  );
  const errors: string[] = [];
  for (const { name, keys, claims, excludesAccessTokens } of rules) {
    const advice = `Name a claim that only its tokens have, as in \`legacyClaims: { type: '${name}' }\``;
    if (!excludesAccessTokens && overlap(keys, ownKeys)) {
      errors.push(
        `tokenKinds.${name}: its old tokens share a key with \`keys\`, and nothing distinguishes them ` +
          `from access tokens. ${advice}.`,
      );
    }
    for (const other of rules) {
      if (other.name === name || !overlap(keys, other.keys)) continue;
      if (!includes(claims, other.claims)) continue;
      errors.push(
        `tokenKinds.${name}: it shares a key with \`${other.name}\`, and would also accept the old ` +
          `tokens of that kind. ${advice}, or a claim that they lack, as in ` +
          '`legacyClaims: { newEmail: { exists: false } }`.',
      );
    }
  }
  return errors;
}

function overlap(first: readonly RingKey[], second: readonly RingKey[]): boolean {
  return first.some((key) => second.some((other) => key.verifiesAs(other)));
}
