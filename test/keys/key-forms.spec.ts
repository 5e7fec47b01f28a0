import { execFileSync } from 'node:child_process';
import { createHmac, createSecretKey, randomBytes, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import fc from 'fast-check';
import { importPKCS8 } from 'jose';
import { describe, expect, it } from 'vitest';
import { keyFile } from '../../libs/jwt-keys/src/keys/index.js';
import { readAsymmetric, readSecret } from '../../libs/jwt-keys/src/keys/parsing/parse-key.js';
import { newSecret } from '../support/fixtures.js';
import { describeWith, findProgram, OPENSSL } from '../support/programs.js';
import {
  base64,
  bodyOf,
  ec,
  ed,
  exported,
  jwkOf,
  passphrase,
  rsa,
  shortRsa,
} from './sample-keys.js';
import { faultOf, keyPair, openKeys, scratchFolder } from './support.js';

async function keyOf(entry: object) {
  return (await (await openKeys({ keys: [entry] })).current()).keys[0]!;
}

async function expectPair(entry: object, pair: Pick<typeof rsa, 'publicObject'>) {
  const key = await keyOf(entry);
  expect(key.publicJwk()).toMatchObject(pair.publicObject.export({ format: 'jwk' }));
  expect(key.canSign).toBe('privateKey' in entry);
  if (key.canSign) expect(await key.verify(await key.sign({ sub: '1' }))).toBe(true);
}

async function expectSecret(secret: unknown, bytes: string | Buffer) {
  const [header, payload, signature] = (await (await keyOf({ secret })).sign({})).split('.');
  expect(signature).toBe(
    createHmac('sha256', bytes).update(`${header}.${payload}`).digest('base64url'),
  );
}

const MANGLINGS: Record<string, (pem: string) => string> = {
  'as it is': (pem) => pem,
  'escaped line ends': (pem) => pem.replaceAll('\n', '\\n'),
  'line ends escaped twice': (pem) => pem.replaceAll('\n', '\\\\r\\\\n'),
  'lost line ends': (pem) => pem.replaceAll('\n', ''),
  'spaces for line ends': (pem) => pem.replaceAll('\n', ' '),
  'Windows line ends': (pem) => pem.replaceAll('\n', '\r\n'),
  indented: (pem) => pem.replace(/^/gm, '    '),
  'in quotes': (pem) => `'${pem}'`,
  'as a JSON string': (pem) => JSON.stringify(pem).replaceAll('/', '\\/'),
  'in base64': (pem) => base64(pem),
  'in wrapped, quoted base64': (pem) => `"${base64(pem).replace(/.{76}/g, '$&\n')}"`,
  'with a preamble': (pem) => `Bag Attributes\n    localKeyID: 01 00\n-------\n${pem}`,
  'with dashes for hyphens': (pem) => pem.replaceAll('-----', '\u2014\u2014-'),
};

const ENCODINGS: Record<string, (text: string) => Buffer> = {
  'UTF-8': (text) => Buffer.from(text),
  'UTF-8 with a mark': (text) => Buffer.from(`\ufeff${text}`),
  'UTF-16LE with a mark': (text) =>
    Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  'UTF-16LE': (text) => Buffer.from(text, 'utf16le'),
  'UTF-16BE with a mark': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'UTF-32LE with a mark': (text) =>
    Buffer.from(Uint32Array.from(`\ufeff${text}`, (one) => one.codePointAt(0)!).buffer),
};

describe('the forms of a key', () => {
  it.each(Object.entries(MANGLINGS))('reads every PEM: %s', async (_name, mangle) => {
    const locked = { cipher: 'aes-256-cbc', passphrase };
    for (const pair of [rsa, ec, ed]) {
      await expectPair({ privateKey: mangle(pair.privateKey) }, pair);
      await expectPair({ publicKey: mangle(pair.publicKey) }, pair);
      await expectPair({ privateKey: mangle(exported(pair, 'pkcs8', locked)), passphrase }, pair);
    }
    await expectPair({ privateKey: mangle(exported(rsa, 'pkcs1')) }, rsa);
    await expectPair({ privateKey: mangle(exported(ec, 'sec1')) }, ec);
    for (const cipher of ['aes-128-cbc', 'des-ede3-cbc']) {
      await expectPair(
        { privateKey: mangle(exported(rsa, 'pkcs1', { cipher, passphrase })), passphrase },
        rsa,
      );
    }
    const pkcs1 = rsa.publicObject.export({ type: 'pkcs1', format: 'pem' }) as string;
    await expectPair({ publicKey: mangle(pkcs1) }, rsa);
  });

  it('reads DER, bare base64, JWKs and key objects', async () => {
    for (const pair of [rsa, ec, ed]) {
      const jwk = jwkOf(pair);
      const text = JSON.stringify(jwk);
      const forms = [
        exported(pair, 'pkcs8', { format: 'der' }),
        bodyOf(pair.privateKey),
        Buffer.from(pair.privateKey),
        pair.privateObject,
        jwk,
        { keys: [jwk] },
        text,
        `'${text}'`,
        JSON.stringify(text),
        base64(text),
        `Key:\n${text}\n`,
      ];
      for (const privateKey of forms) await expectPair({ privateKey }, pair);
      for (const publicKey of [
        bodyOf(pair.publicKey),
        pair.publicObject,
        pair.publicObject.export({ format: 'jwk' }),
      ]) {
        await expectPair({ publicKey }, pair);
      }
    }
    await expectPair(
      { privateKey: await importPKCS8(ec.privateKey, 'ES256', { extractable: true }) },
      ec,
    );
    await expectPair({ privateKey: ec.privateKey, publicKey: ec.publicKey }, ec);
  });

  it.each(Object.entries(ENCODINGS))('reads files in %s', async (_name, encode) => {
    const { write } = scratchFolder();
    const secret = `${newSecret()} é`;
    await expectPair({ privateKey: keyFile(write('pem', encode(ec.privateKey))) }, ec);
    const jwk = write('jwk', encode(JSON.stringify(jwkOf(ec), null, 2)));
    await expectPair({ privateKey: keyFile(pathToFileURL(jwk)) }, ec);
    await expectSecret(keyFile(write('with-end', encode(`${secret}\n`))), secret);
    await expectSecret(keyFile(write('without', encode(secret))), secret);
  });

  it('never alters a secret', async () => {
    const { write } = scratchFolder();
    for (const text of [
      ` ${newSecret()}\n`,
      `"${newSecret()}"`,
      `${newSecret()}\\n`,
      base64(randomBytes(32)),
    ]) {
      await expectSecret(text, text);
    }
    // Bytes that begin like UTF-16 and end like a line.
    const bytes = Buffer.from([
      0xff,
      0xfe,
      ...Array.from({ length: 30 }, (_, n) => 0x80 + n),
      0x0d,
      0x0a,
    ]);
    const oct = { kty: 'oct', k: bytes.toString('base64url') };
    for (const secret of [bytes, createSecretKey(bytes), oct, keyFile(write('raw', bytes))]) {
      await expectSecret(secret, bytes);
    }
  });

  it('infers the algorithm, and takes the kid and algorithm of a JWK', async () => {
    const entries = [
      { secret: newSecret() },
      ...[
        rsa,
        ec,
        keyPair('ec', { namedCurve: 'P-384' }),
        keyPair('ec', { namedCurve: 'P-521' }),
        ed,
      ].map(({ publicKey }) => ({ publicKey })),
    ];
    const keys = await Promise.all(entries.map(keyOf));
    expect(keys.map((key) => key.alg)).toEqual([
      'HS256',
      'RS256',
      'ES256',
      'ES384',
      'ES512',
      'EdDSA',
    ]);
    const privateKey = { ...jwkOf(rsa), kid: 'its-own', alg: 'PS384' };
    expect(await keyOf({ privateKey })).toMatchObject({ kid: 'its-own', alg: 'PS384' });
    expect(await keyOf({ privateKey, kid: 'mine' })).toMatchObject({ kid: 'mine' });
  });

  it.each(['RS256', 'PS256'])(
    'admits a short %s key with allowWeak, and still checks signatures',
    async (alg) => {
      const key = await keyOf({ alg, privateKey: shortRsa.privateKey, allowWeak: true });
      const token = await key.sign({ sub: '1' });
      expect(await key.verify(token)).toBe(true);
      const [header, , signature] = token.split('.');
      const other = (await key.sign({ sub: '2' })).split('.')[1];
      expect(await key.verify(`${header}.${other}.${signature}`)).toBe(false);
      expect(await key.verify(`${header}.${other}.`)).toBe(false);
    },
  );

  it('answers any text with a key or a message of its own', () => {
    const pieces = fc.constantFrom(
      '-----BEGIN ',
      '-----END ',
      'PRIVATE KEY',
      '-----',
      '\n',
      '\\n',
      '{',
      '}',
      '"kty"',
      ':',
      '"EC"',
      'MIIB',
    );
    const text = fc.array(fc.oneof(pieces, fc.string())).map((parts) => parts.join(''));
    fc.assert(
      fc.property(text, (value) => {
        expect(() => readAsymmetric(value, 'private')).toThrow(/^(is|has|holds|looks) /);
      }),
      { seed: 1, numRuns: 500 },
    );
  });

  it('takes random bytes as the secret that they are', () => {
    fc.assert(
      fc.property(fc.uint8Array({ minLength: 32, maxLength: 64 }), (bytes) => {
        expect(readSecret(bytes).key.export().equals(bytes)).toBe(true);
      }),
      { seed: 1, numRuns: 500 },
    );
  });
});

describeWith(OPENSSL, 'keys from openssl', () => {
  it('reads what its commands write', async () => {
    const { folder, path, write } = scratchFolder();
    const output = (line: string) =>
      execFileSync(OPENSSL.path!, line.split(' '), { cwd: folder, stdio: 'pipe' });
    write('ec.pem', ec.privateKey);
    write('other.pem', rsa.privateKey);
    const certificate = output('req -x509 -key ec.pem -subj /CN=test -text');
    const issuer = output('req -x509 -key other.pem -subj /CN=other');
    const chain = Buffer.concat([certificate, issuer]);
    for (const publicKey of [
      certificate,
      chain,
      new X509Certificate(certificate),
      new X509Certificate(certificate).raw,
    ]) {
      await expectPair({ publicKey }, ec);
    }
    write('cert.pem', certificate);
    write('bundle.p12', output('pkcs12 -export -inkey ec.pem -in cert.pem -passout pass:abcd'));
    expect(await faultOf({ keys: [{ privateKey: keyFile(path('bundle.p12')) }] })).toMatch(
      /openssl pkcs12 -in/,
    );
    await expectPair({ privateKey: output('pkcs12 -in bundle.p12 -nodes -passin pass:abcd') }, ec);
    await expectPair({ privateKey: output('ec -in ec.pem -text') }, ec);
    await expectPair({ privateKey: output('ec -in ec.pem -outform DER') }, ec);
    await expectPair({ publicKey: output('ec -in ec.pem -pubout -conv_form compressed') }, ec);
    expect((await keyOf({ privateKey: output('ecparam -name secp384r1 -genkey') })).alg).toBe(
      'ES384',
    );
    expect(await faultOf({ keys: [{ privateKey: output('ecparam -name secp384r1') }] })).toMatch(
      /only EC PARAMETERS/,
    );
  });
});

const sshKeygen = findProgram('ssh-keygen');
describeWith(
  { name: 'ssh-keygen', path: sshKeygen, packages: 'openssh-client' },
  'keys from ssh-keygen',
  () => {
    it('names the conversion, which then works', async () => {
      const file = scratchFolder().path('id');
      const output = (...args: string[]) =>
        execFileSync(sshKeygen!, [...args, '-f', file], { stdio: 'pipe' });
      output('-t', 'ecdsa', '-N', '');
      expect(await faultOf({ keys: [{ privateKey: keyFile(file) }] })).toMatch(
        /OpenSSH.*ssh-keygen -p -m PKCS8/,
      );
      expect(await faultOf({ keys: [{ publicKey: keyFile(`${file}.pub`) }] })).toMatch(
        /ssh-keygen -e -m PKCS8/,
      );
      expect(await faultOf({ keys: [{ secret: readFileSync(`${file}.pub`) }] })).toMatch(
        /not a shared secret/,
      );
      const publicKey = output('-e', '-m', 'PKCS8');
      output('-p', '-m', 'PKCS8', '-N', '');
      expect((await keyOf({ privateKey: keyFile(file), publicKey })).alg).toBe('ES256');
    });
  },
);
