import { generateKeyPair, randomBytes } from 'node:crypto';
import { promisify } from 'node:util';
import { describe, expect, it } from 'vitest';
import type { ConfigurationError } from '../errors/configuration-error.js';
import { OptionReader } from '../options/option-reader.js';
import { readIssuers } from './issuer-options.js';

// Nothing here verifies a token, so nothing is fetched.
const good = { issuer: 'https://id.example', audience: 'api' };

const tenants = () => false;
const realms = { issuer: 'https://id.example/realms/{tenant}', tenants };
const secret = `hunter2${randomBytes(64).toString('hex')}`;
const { publicKey, privateKey } = await promisify(generateKeyPair)('ed25519');

function faultsOf(issuers: unknown, ownIssuer?: string, keys?: unknown): readonly string[] {
  const options = new OptionReader({ issuers, keys });
  options.value('keys');
  readIssuers(options, { issuer: ownIssuer });
  try {
    options.finish();
    return [];
  } catch (error) {
    return (error as ConfigurationError).faults;
  }
}

function open(...issuers: object[]) {
  return readIssuers(new OptionReader({ issuers }), { issuer: undefined })!(Date.now);
}

describe('the issuers option', () => {
  it.each([[undefined], [[]]])('is off when it is %j', (issuers) => {
    expect(readIssuers(new OptionReader({ issuers }), { issuer: undefined })).toBeUndefined();
  });

  it.each([
    {},
    { issuer: 'http://localhost:8080/realms/a' },
    { issuer: 'http://127.0.0.1:8080' },
    { issuer: 'http://[::1]:8080' },
    { issuer: 'http://keycloak:8080/realms/a', allowHttp: ['Keycloak'] },
    { issuer: 'billing', jwksUri: 'https://keys.example/set?tenant=a' },
    { issuer: ['https://id.example', 'id.example'], jwksUri: undefined },
    { refreshEvery: '5s', maxStale: 0, timeout: '500ms' },
    realms,
    { ...realms, jwksUri: ['https://{tenant}.id.example/{tenant}.json', 'https://id.example/all'] },
    { issuer: 'https://{tenant}.id.example/', tenants, tenantCacheSize: 1 },
    { issuer: 'billing', keys: [{ publicKey }] },
    { issuer: '{0b1c2d3e-aaaa-bbbb-cccc-111122223333}', jwksUri: 'https://id.example/keys' },
    { audience: undefined, allowMissingAudience: true },
  ])('accepts %j', (entry) => {
    expect(faultsOf([{ ...good, ...entry }])).toEqual([]);
  });

  it.each([
    [{ issuer: undefined }, 'issuer: is required'],
    [{ issuer: [] }, 'issuer: is required'],
    [{ issuer: '' }, 'issuer: must be a string'],
    [{ issuer: 'id.example' }, 'issuer: must be a URL'],
    [{ issuer: 'https://id.example#a' }, "issuer: must have no '?', no '#'"],
    [{ issuer: 'https://id.example\n' }, 'issuer: must have no'],
    [{ issuer: 'https://id.example/.well-known/openid-configuration' }, 'issuer: must be the'],
    [{ issuer: 'http://id.example' }, 'issuer: must use https://'],
    [{ issuer: 'http://localhost.example' }, 'issuer: must use https://'],
    [{ issuer: 'http://127.0.0.1.example' }, 'issuer: must use https://'],
    [{ jwksUri: 'http://keys.example', allowHttp: ['id.example'] }, 'jwksUri: must use https://'],
    [{ jwksUri: 'ftp://keys.example' }, 'jwksUri: must be a URL'],
    [{ jwksUri: 'https://me:hunter2@keys.example' }, 'jwksUri: must not contain a user name'],
    [{ allowHttp: true }, 'allowHttp: must list host names'],
    [{ allowHttp: ['keycloak:8080'] }, 'allowHttp: must list host names'],
    [{ allowHttp: ['*'] }, 'allowHttp: must list host names'],
    [{ audience: undefined }, 'audience: is required'],
    [{ audience: [] }, 'audience: is required'],
    [{ algorithms: ['RS256', 'HS256'] }, 'algorithms: must be a list drawn from RS256'],
    [{ algorithms: [] }, 'algorithms: must be a list'],
    [{ requiredClaims: { tid: undefined } }, 'requiredClaims: must give "tid"'],
    [{ requiredClaims: ['tid'] }, 'requiredClaims: must be an object'],
    [{ groupsClaim: [] }, "groupsClaim: must be a claim's name"],
    [{ user: {} }, 'user: must be a function'],
    [{ cooldown: 0 }, 'cooldown: must be at least 1 s'],
    [{ cooldown: '1h' }, 'cooldown: must not be longer'],
    [{ timeout: 5000 }, 'timeout: must be at most 60 s'],
    [{ jwksUrl: 'https://keys.example' }, 'jwksUrl: is not an option'],
    [{ issuer: 'https://*.id.example' }, 'issuer: has a "*"'],
    [{ issuer: 'https://id.example/{tenantid}/v2.0' }, 'issuer: has a placeholder'],
    [{ issuer: 'https://id.example/${REALM_1}' }, 'issuer: has a placeholder'],
    [{ issuer: 'https://id.example/<realm>' }, 'issuer: has a placeholder'],
    [{ issuer: 'https://id.example/:realm' }, 'issuer: has a placeholder'],
    [{ issuer: 'https://id.example/%7Btenant%7D' }, 'issuer: has a placeholder'],
    [{ issuer: 'https://id.example/{{tenant}}', tenants }, 'issuer: has a placeholder'],
    [{ issuer: 'https://{tenant}', tenants }, 'issuer: must have {tenant} once'],
    [{ issuer: 'https://{tenant}/a.b', tenants }, 'issuer: must have {tenant} once'],
    [{ issuer: 'https://id.{tenant}.example', tenants }, 'issuer: must have {tenant} once'],
    [{ issuer: 'https://id.example{tenant}', tenants }, 'issuer: must have {tenant} once'],
    [{ issuer: 'https://id.example/t-{tenant}', tenants }, 'issuer: must have {tenant} once'],
    [{ issuer: 'https://{tenant}.example/{tenant}', tenants }, 'issuer: must have {tenant} once'],
    [{ issuer: 'http://{tenant}.id.example', tenants }, 'issuer: must use https://'],
    [{ issuer: [realms.issuer, good.issuer], tenants }, 'issuer: must have {tenant} in all'],
    [{ issuer: realms.issuer }, 'tenants: is required'],
    [{ ...realms, tenants: ['a'] }, 'tenants: must be a function'],
    [{ ...realms, tenantCacheSize: 0 }, 'tenantCacheSize: must be a whole number'],
    [{ tenants }, 'tenants: needs {tenant} in `issuer`'],
    [{ jwksUri: 'https://id.example/{tenant}' }, 'jwksUri: has {tenant}, so `issuer` must'],
    [{ ...realms, jwksUri: 'https://id.example/{realm}' }, 'jwksUri: has a placeholder'],
    [{ ...realms, jwksUri: 'https://{tenant}/keys' }, 'jwksUri: may have {tenant} in the host'],
    [{ ...realms, jwksUri: 'https://id.{tenant}/' }, 'jwksUri: may have {tenant} in the host'],
    [{ ...realms, jwksUri: 'https://{tenant}.{tenant}/' }, 'jwksUri: may have {tenant} in the'],
    [{ jwksUri: [] }, 'jwksUri: must be a URL, or a list'],
    [{ jwksUri: [good.issuer, undefined] }, 'jwksUri: must be a URL'],
    [{ jwksUri: [good.issuer, 'http://id.example'] }, 'jwksUri: must use https://'],
    [{ keys: [] }, 'keys: must be a list of at least one key'],
    [{ keys: [{ secret: undefined }] }, 'keys[0].secret: is undefined'],
    [{ keys: [{ secret: 'hunter2' }] }, 'keys[0].secret: '],
    [{ keys: [{ privateKey }] }, 'keys: has a private key'],
    [{ keys: [{ publicKey }], jwksUri: good.issuer }, 'keys: needs a `kid`'],
    [{ keys: [{ publicKey }], algorithms: ['RS256'] }, 'algorithms: leaves out EdDSA'],
    [{ secret: 'hunter2' }, 'secret: is not an option. Write `keys: [{ secret }]` in this entry'],
    [{ fetch: 'proxy' }, 'fetch: must be a function'],
    [{ groupsClaim: async () => [] }, 'groupsClaim: must not be async'],
    [{ audienceClaim: [] }, "audienceClaim: must be a claim's name"],
    [{ ...realms, audience: ['api', 'api-{tenant}'] }, 'audience: has {tenant}, which is'],
    [{ ...realms, requiredClaims: { tid: '{tenant}' } }, 'requiredClaims: has {tenant}, which is'],
  ])('refuses %j', (entry, fault) => {
    const faults = faultsOf([{ ...good, ...entry }]);
    expect(faults).toEqual([expect.stringContaining(`issuers[0].${fault}`)]);
    expect(faults[0]).not.toContain('hunter2');
  });

  it('refuses what is not a list of objects', () => {
    expect(faultsOf(good)).toEqual(['issuers: must be an array.']);
    expect(faultsOf([undefined, good, 'https://id.example'])).toEqual([
      'issuers[0]: must be an object.',
      'issuers[2]: must be an object.',
    ]);
  });

  it('refuses an issuer that is ours, or that of another entry', () => {
    const other = { ...good, issuer: ['https://other.example', good.issuer] };
    expect(faultsOf([good, other])).toEqual([
      expect.stringContaining('issuers[1].issuer: is also issuers[0].issuer'),
    ]);
    expect(faultsOf([other], good.issuer)).toEqual([
      expect.stringContaining('issuers[0].issuer: is also jwt.issuer'),
    ]);
  });

  it('accepts an HMAC algorithm only with its secret', () => {
    const entry = { ...good, keys: [{ secret }], algorithms: ['HS256'] };
    expect(faultsOf([entry])).toEqual([]);
    expect(faultsOf([{ ...entry, jwksUri: good.issuer }])).toEqual([
      expect.stringContaining('algorithms: has no public-key algorithm'),
    ]);
  });

  it("refuses a provider's key that is also one of ours, whatever its algorithm", () => {
    const shared = [expect.stringContaining('Keep that key only in `issuers[0].keys`')];
    const faults = (theirs: object, ours: object) =>
      faultsOf([{ ...good, keys: [theirs] }], undefined, [ours]);
    expect(faults({ secret }, { secret, alg: 'HS512' })).toEqual(shared);
    expect(faults({ publicKey }, { publicKey, kid: 'partner' })).toEqual(shared);
    expect(faults({ publicKey }, { secret })).toEqual([]);
  });

  it.each([
    ['https://id.example/{tenant}/a', 1],
    ['https://{tenant}.example/realms/a', 1],
    ['https://id.example/{tenant}/a.b', 0],
    ['https://id.example/realms/{tenant}/', 0],
  ])('finds whether %s overlaps another template', (issuer, count) => {
    const entries = [realms, { issuer, tenants }].map((entry) => ({ ...good, ...entry }));
    expect(faultsOf(entries)).toEqual(
      Array(count).fill(expect.stringContaining('can match the same "iss" claim as issuers[0]')),
    );
  });

  it('finds an issuer by its exact spelling, and hints at a near miss', () => {
    const issuers = open(good);
    expect(issuers.find(good.issuer)?.isExternal).toBe(true);
    expect(issuers.find('https://id.example/')).toBeUndefined();
    expect(issuers.hint('https://id.example/')).toContain('only by a final slash');
    expect(issuers.hint('http://ID.example')).toContain('only by its scheme or letter case');
    expect(issuers.hint(good.issuer)).toBeUndefined();
    expect(issuers.hint('https://other.example')).toBeUndefined();
  });

  it('keeps subjects apart when one issuer starts with another', () => {
    const issuers = open(good, { ...good, issuer: `${good.issuer}/a` });
    expect(issuers.find(good.issuer)?.subjectOf({ sub: '/a#1' })).toBe('https://id.example#/a#1');
    expect(issuers.find(`${good.issuer}/a`)?.subjectOf({ sub: '1' })).toBe(
      'https://id.example/a#1',
    );
  });
});
