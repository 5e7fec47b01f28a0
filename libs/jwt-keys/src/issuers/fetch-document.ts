import { messageOf } from '../reporting/log-text.js';
import { isRecord } from '../type-guards.js';
import { urlForLog } from './provider-url.js';

const MAX_BYTES = 1024 * 1024;

/**
 * Sends the GET requests for a provider's discovery document and key sets. It must pass `init` on,
 * and must not follow redirects. The global `fetch` has this type.
 */
export type IssuerFetch = (
  url: string,
  init: { headers: Record<string, string>; redirect: 'manual'; signal: AbortSignal },
) => Promise<{ status: number; body: object | null; redirected?: boolean }>;

/**
 * Fetches a provider's document as a string. It returns, or throws an error that gives the cause,
 * within `timeout` seconds.
 */
export async function fetchDocument(
  url: URL,
  { timeout, fetch: send = fetch }: { timeout: number; fetch: IssuerFetch | undefined },
  closed: AbortSignal,
): Promise<string> {
  closed.throwIfAborted();
  const request = new AbortController();
  const { signal } = request;
  const abort = (): void => request.abort();
  const deadline = setTimeout(
    () => request.abort(new Error(`no complete response came within ${timeout} s`)),
    timeout * 1000,
  );
  closed.addEventListener('abort', abort);
  // The application's own `fetch` may ignore the signal, so the deadline does not depend on it.
  const aborted = new Promise<never>((_, reject) => {
    signal.addEventListener('abort', () => reject(signal.reason as Error));
  });
  const download = async (): Promise<string> => {
    const headers = { accept: 'application/json, application/jwk-set+json' };
    // Redirects are not followed, because they could lead to a URL that was never checked.
    return readBody(await send(url.href, { headers, redirect: 'manual', signal }), signal);
  };
  try {
    return await Promise.race([aborted, download()]);
  } catch (error) {
    throw new Error(`fetching ${urlForLog(url)} failed: ${causeOf(error)}`, { cause: error });
  } finally {
    clearTimeout(deadline);
    closed.removeEventListener('abort', abort);
    // Aborting frees the connection if the response was not read to its end.
    abort();
  }
}

async function readBody(
  response: Awaited<ReturnType<IssuerFetch>>,
  signal: AbortSignal,
): Promise<string> {
  if (typeof response?.status !== 'number') throw new Error('`fetch` did not return a Response');
  const { status, body, redirected } = response;
  if (redirected) throw new Error('`fetch` followed a redirect, so it must pass on `init`');
  if (status >= 300 && status < 400) {
    throw new Error(`the response is a redirect (${status}), and redirects are not followed`);
  }
  if (status !== 200 || body === null) throw new Error(`the response has the status ${status}`);
  const chunks: Uint8Array[] = [];
  let size = 0;
  // The bytes are counted as they arrive, after decompression, so a false `Content-Length` does no
  // harm.
  for await (const chunk of body as AsyncIterable<Uint8Array>) {
    signal.throwIfAborted();
    size += chunk.length;
    if (size > MAX_BYTES) throw new Error('the response is over 1 MiB');
    chunks.push(chunk);
  }
  return new TextDecoder().decode(Buffer.concat(chunks));
}

/**
 * `fetch` only says "fetch failed". The real error, such as a refused connection or a bad
 * certificate, is in `cause`.
 */
function causeOf(error: unknown): string {
  const cause = isRecord(error) && isRecord(error.cause) ? error.cause : undefined;
  return typeof cause?.code === 'string' ? cause.code : messageOf(cause ?? error);
}

/** Parses a JSON object. The content type is ignored, because providers often send a wrong one. */
export function parseDocument(body: string, name: string): Record<string, unknown> {
  let document: unknown;
  try {
    document = JSON.parse(body);
  } catch {
    const found = body.trimStart().startsWith('<') ? 'HTML, not JSON' : 'not JSON';
    throw new Error(`${name} is ${found}`);
  }
  if (!isRecord(document)) throw new Error(`${name} is not a JSON object`);
  return document;
}
