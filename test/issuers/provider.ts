import { generateKeyPair, type KeyObject, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type RequestListener, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { promisify } from 'node:util';
import { Controller, Get } from '@nestjs/common';
import { SignJWT } from 'jose';
import {
  CurrentUser,
  HasGroup,
  HasPermission,
  HasScope,
  type IssuerOptions,
  type JwtKeysEvents,
  type JwtKeysOptions,
  onEvent,
  Permissions,
  Throttle,
} from 'nestjs-jwt-keys';
import { onTestFinished } from 'vitest';
import { type Adapter, startApp } from '../support/app.js';
import { manualClock } from '../support/fixtures.js';

export const AUDIENCE = 'songs-api';
export const DISCOVERY = '/.well-known/openid-configuration';

const generate = promisify(generateKeyPair);

export async function newKey(kid: string, alg: 'ES256' | 'RS256' = 'ES256') {
  const { publicKey, privateKey } =
    alg === 'ES256'
      ? await generate('ec', { namedCurve: 'P-256' })
      : await generate('rsa', { modulusLength: 2048 });
  const bare = { ...publicKey.export({ format: 'jwk' }), kid };
  return { kid, alg, privateKey, bare, jwk: { ...bare, alg, use: 'sig' } };
}

/** A server on a free loopback port, which stops when the test ends. */
export async function serve(listener: RequestListener) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

export type Fault = (response: ServerResponse) => unknown;

export interface Signing {
  key?: { kid?: string; alg: string; privateKey: KeyObject | Uint8Array };
  header?: object;
}

/** An identity provider whose documents a test can change, count and break. */
export async function startProvider(clock = manualClock()) {
  const key = await newKey('first');
  const url = await serve(({ url: path = '' }, response) => {
    provider.requests.push(path);
    const fault = provider.faults[path];
    if (fault) return void fault(response);
    const documents: Record<string, object> = {
      [DISCOVERY]: { issuer: provider.issuer, jwks_uri: provider.jwksUri },
      '/keys': { keys: provider.keys },
    };
    response.writeHead(documents[path] ? 200 : 404, { 'content-type': 'application/json' });
    response.end(JSON.stringify(documents[path] ?? {}));
  });
  const provider = {
    url,
    clock,
    key,
    issuer: url,
    jwksUri: `${url}/keys`,
    keys: [key.jwk] as unknown[],
    faults: {} as Record<string, Fault | undefined>,
    requests: [] as string[],
    fetches: (): number => provider.requests.filter((path) => path === '/keys').length,
    sign: (claims: object = {}, { key: signer = key, header }: Signing = {}): Promise<string> =>
      new SignJWT({
        iss: provider.issuer,
        aud: AUDIENCE,
        sub: 'ada',
        jti: randomUUID(),
        iat: clock.seconds(),
        exp: clock.seconds() + 86_400,
        ...claims,
      })
        .setProtectedHeader({ alg: signer.alg, kid: signer.kid, ...header })
        .sign(signer.privateKey),
  };
  return provider;
}

export type Provider = Awaited<ReturnType<typeof startProvider>>;

@Controller()
export class ApiController {
  @Get('me')
  me(@CurrentUser() user: unknown) {
    return user;
  }

  @Get('editors')
  @Permissions(HasGroup('editors'))
  editors() {}

  @Get('read')
  @Permissions(HasScope('songs:read'))
  read() {}

  @Get('add')
  @Permissions(HasPermission('music.add_song'))
  add() {}

  @Get('counted')
  @Throttle('2/min')
  counted() {}
}

/** The events of one channel, from now until the test ends. */
export function collect<K extends keyof JwtKeysEvents>(name: K) {
  const seen: JwtKeysEvents[K][] = [];
  onTestFinished(onEvent(name, (event) => seen.push(event)));
  return seen;
}

/** An application that trusts `provider`. */
export async function startApi(
  adapter: Adapter,
  provider: Provider,
  entry: Partial<IssuerOptions<any>> = {},
  options: Partial<JwtKeysOptions<any>> = {},
) {
  const decisions = collect('decision');
  const app = await startApp(adapter, {
    controllers: [ApiController],
    options: {
      clock: provider.clock.now,
      ...options,
      issuers: [
        { issuer: provider.issuer, audience: AUDIENCE, ...entry },
        ...(options.issuers ?? []),
      ],
    },
  });
  /** The answer to a token, with the reason that only the server is told. */
  const ask = async (token: string | Promise<string>, path = '/me') => {
    const { status, body } = await app.get(path, { token: await token });
    return { status, body, code: body.code, reason: decisions.at(-1)?.reason };
  };
  const status = async (token: string | Promise<string>, path?: string) =>
    (await ask(token, path)).status;
  return { ...app, ask, status };
}
