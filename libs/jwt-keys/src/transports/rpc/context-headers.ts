import type { IncomingHttpHeaders } from 'node:http';
import type { ExecutionContext } from '@nestjs/common';
import { isPromiseLike } from '../../async/awaitable.js';
import type { ContextOptions } from '../../pipeline/context-settings.js';
import { quote } from '../../reporting/log-text.js';
import { isPlainObject } from '../../type-guards.js';

/** The headers of one call, and the address that it came from. */
export interface Sender {
  readonly headers: IncomingHttpHeaders;
  readonly address: string | undefined;
}

/** Calls the application's `headers` and `ip` functions. Throws if a result is not valid. */
export function senderOf(options: ContextOptions, context: ExecutionContext): Sender {
  const path = `contexts.${context.getType()}`;
  const given = synchronous(options.headers(context), `${path}.headers`);
  if (!isPlainObject(given)) {
    throw new TypeError(`${path}.headers must return a plain object, such as { authorization }.`);
  }
  const headers = Object.create(null) as IncomingHttpHeaders;
  for (const [name, value] of Object.entries(given)) {
    if (value === undefined || value === null) continue;
    const key = name.toLowerCase();
    const values = [headers[key] ?? [], value].flat().map((one: unknown) => {
      if (typeof one === 'string') return one;
      // Kafka's headers are buffers. Node decodes the headers of a request as Latin-1 too.
      if (one instanceof Uint8Array) return Buffer.from(one).toString('latin1');
      throw new TypeError(
        `${path}.headers returned a value for ${quote(name)} that is not a string.`,
      );
    });
    headers[key] = values.join(key === 'cookie' ? '; ' : ', ');
  }
  const address = synchronous(options.ip?.(context), `${path}.ip`);
  if (address !== undefined && typeof address !== 'string') {
    throw new TypeError(`${path}.ip must return a string or undefined.`);
  }
  // Without the address of the peer, nothing shows that a trusted proxy wrote this header.
  if (address === undefined) delete headers['x-forwarded-for'];
  return { headers, address };
}

function synchronous(result: unknown, path: string): unknown {
  if (!isPromiseLike(result)) return result;
  // Nothing waits for the promise, so its rejection would end the process.
  result.then(undefined, () => undefined);
  throw new TypeError(`${path} must not be async.`);
}
