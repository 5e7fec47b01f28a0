import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it, onTestFinished } from 'vitest';
import { ADAPTERS } from '../support/app.js';
import { describeWith, OPENSSL } from '../support/programs.js';
import { AUDIENCE, DISCOVERY, startApi, startProvider } from './provider.js';

const run = promisify(execFile);
const ROOT = new URL('../..', import.meta.url);

/** A provider on loopback, behind a certificate for `address` that it has signed itself. */
async function startTlsProvider(address: string) {
  const cwd = mkdtempSync(join(tmpdir(), 'jwt-keys-tls-'));
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=provider ' +
    `-addext subjectAltName=IP:${address} -keyout key.pem -out cert.pem`;
  await run(OPENSSL.path!, request.split(' '), { cwd });
  const [key, cert] = ['key.pem', 'cert.pem'].map((name) => readFileSync(join(cwd, name)));

  const provider = await startProvider();
  const server = createServer({ key, cert }, ({ url }, response) => {
    const { issuer, keys } = provider;
    response.end(
      JSON.stringify(url === DISCOVERY ? { issuer, jwks_uri: `${issuer}/keys` } : { keys }),
    );
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  provider.issuer = `https://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return { provider, certificate: join(cwd, 'cert.pem') };
}

// Node reads NODE_EXTRA_CA_CERTS only as it starts, so this runs in a process of its own.
const VERIFIER = `
  import { NestFactory } from '@nestjs/core';
  import { JwtKeysModule, TokenService } from 'nestjs-jwt-keys';
  const [issuer, audience, token, now] = process.argv.slice(1);
  const root = JwtKeysModule.forRoot({ issuers: [{ issuer, audience }], clock: () => Number(now) });
  const app = await NestFactory.createApplicationContext(root, { logger: false });
  console.log(await app.get(TokenService).verify(token).then(({ sub }) => sub, ({ reason }) => reason));
  await app.close();
`;

async function verifyTrustingCertificateFor(address: string) {
  await run(process.execPath, ['scripts/make.js', 'esm'], { cwd: ROOT });
  const { provider, certificate } = await startTlsProvider(address);
  const given = [provider.issuer, AUDIENCE, await provider.sign(), String(provider.clock.now())];
  const { stdout } = await run(
    process.execPath,
    ['--input-type=module', '-e', VERIFIER, ...given],
    {
      cwd: ROOT,
      env: { ...process.env, NODE_EXTRA_CA_CERTS: certificate },
    },
  );
  return stdout.trim();
}

describeWith(OPENSSL, 'a provider behind TLS', () => {
  it('is trusted once NODE_EXTRA_CA_CERTS names its authority', async () => {
    expect(await verifyTrustingCertificateFor('127.0.0.1')).toBe('ada');
  });

  it("is refused when its trusted certificate is another host's", async () => {
    expect(await verifyTrustingCertificateFor('127.0.0.2')).toMatch('ERR_TLS_CERT_ALTNAME_INVALID');
  });

  it.each(ADAPTERS)('is refused on %s when no authority vouches for it', async (adapter) => {
    const { provider } = await startTlsProvider('127.0.0.1');
    const api = await startApi(adapter, provider);

    expect(await api.ask(provider.sign())).toMatchObject({
      status: 503,
      reason: expect.stringContaining('SELF_SIGNED_CERT'),
    });
  });
});
