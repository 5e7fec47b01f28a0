import { isNonEmptyString, isRecord } from '../type-guards.js';

/** The key under which a socket's request keeps socket.io's `auth` or graphql-ws's parameters. */
export const HANDSHAKE_PAYLOAD = Symbol('handshake payload');

/**
 * Reads a header that a client sent in the handshake's payload, in any letter case. GraphiQL puts
 * such values under `headers`. `name` is in lower case.
 */
export function headerInPayload(payload: unknown, name: string): string | undefined {
  if (!isRecord(payload)) return undefined;
  const { headers } = payload;
  const entries = [...Object.entries(payload), ...Object.entries(isRecord(headers) ? headers : {})];
  const [, value] = entries.find(([key]) => key.toLowerCase() === name) ?? [];
  return isNonEmptyString(value) ? value : undefined;
}

/** Returns the handshake's payload, or `undefined` if `raw` is not the request of a socket. */
export function payloadOf(raw: unknown): unknown {
  return (raw as { [HANDSHAKE_PAYLOAD]?: unknown } | undefined)?.[HANDSHAKE_PAYLOAD];
}
