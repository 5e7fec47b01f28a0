import { describe, expect, it, vi } from 'vitest';
import { OptionReader } from '../options/option-reader.js';
import type { IdentityProviders } from './identity-providers.js';
import { readIssuers } from './issuer-options.js';

function open(tenants: (tenant: string) => boolean) {
  const fetch = vi.fn(() => Promise.resolve({ status: 404, body: null }));
  const entry = { issuer: 'https://id.example/{tenant}', audience: 'api', tenants, fetch };
  const options = new OptionReader({ issuers: [entry] });
  const providers = readIssuers(options, { issuer: undefined })!(Date.now) as IdentityProviders;
  const keysOf = (tenant: number) => providers.find(`https://id.example/t${tenant}`)!.keys;
  return { providers, fetch, keysOf };
}

describe('the cache of tenants', () => {
  it('stays empty, and fetches nothing, for 100,000 made-up tenants', () => {
    const { providers, fetch, keysOf } = open(() => false);
    // Stack traces would take most of this test's time.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    let rejected = 0;
    for (let tenant = 0; tenant < 100_000; tenant++) {
      try {
        void keysOf(tenant).current();
      } catch (error) {
        if ((error as { code: string }).code === 'token_invalid') rejected++;
      }
    }
    Error.stackTraceLimit = stackTraceLimit;
    expect([rejected, providers.cachedTenants, fetch.mock.calls.length]).toEqual([100_000, 0, 0]);
  });

  it('holds 1000 accepted tenants by default, and fetches nothing after it is closed', () => {
    const { providers, fetch, keysOf } = open(() => true);
    providers.close();
    for (let tenant = 0; tenant < 1010; tenant++) void keysOf(tenant).current();
    expect([providers.cachedTenants, fetch.mock.calls.length]).toEqual([1000, 0]);
  });
});
