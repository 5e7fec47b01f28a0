import { randomUUID } from 'node:crypto';
import { SignJWT } from 'jose';
import type { IssuerFetch, IssuerOptions, JwtKeysOptions } from 'nestjs-jwt-keys';
import { expect, onTestFinished, vi } from 'vitest';
import { type Adapter, startApp } from '../support/app.js';
import { manualClock } from '../support/fixtures.js';
import { ApiController, AUDIENCE, collect, type Signing } from './provider.js';

export const refused = (reason: string, code = 'token_invalid') => ({
  status: 401,
  code,
  reason: expect.stringContaining(reason),
});

/**
 * Starts an application whose providers exist only in memory, behind the `fetch` option. The global
 * `fetch` is disabled, so no request can leave the process.
 */
export async function startOffline(
  entries: IssuerOptions<any> | IssuerOptions<any>[],
  options: Partial<JwtKeysOptions<any>> = {},
  { adapter = 'express' as Adapter, controllers = [] as any[] } = {},
) {
  const globalFetch = vi.spyOn(globalThis, 'fetch').mockRejectedValue(new Error('no network'));
  onTestFinished(() => globalFetch.mockRestore());
  const clock = manualClock();
  const requests: string[] = [];
  /** The JSON at each URL, or a function that makes the response. */
  const documents: Record<string, object | IssuerFetch | undefined> = {};
  const fetch: IssuerFetch = async (url, init) => {
    requests.push(url);
    const document = documents[url];
    if (typeof document === 'function') return (document as IssuerFetch)(url, init);
    return Response.json(document ?? {}, { status: document ? 200 : 404 });
  };
  const decisions = collect('decision');
  const app = await startApp(adapter, {
    controllers: [ApiController, ...controllers],
    options: {
      clock: clock.now,
      ...options,
      issuers: [entries].flat().map((entry) => ({ ...entry, fetch })),
    },
  });
  const sign = (key: NonNullable<Signing['key']>, claims: object) =>
    new SignJWT({
      aud: AUDIENCE,
      sub: 'ada',
      jti: randomUUID(),
      iat: clock.seconds(),
      exp: clock.seconds() + 86_400,
      ...claims,
    })
      .setProtectedHeader({ alg: key.alg, kid: key.kid })
      .sign(key.privateKey);
  const ask = async (token: string | Promise<string>, path = '/me') => {
    const { status, body } = await app.get(path, { token: await token });
    return { status, body, code: body.code, reason: decisions.at(-1)?.reason };
  };
  const status = async (token: string | Promise<string>, path?: string) =>
    (await ask(token, path)).status;
  return { ...app, clock, requests, documents, sign, ask, status };
}
