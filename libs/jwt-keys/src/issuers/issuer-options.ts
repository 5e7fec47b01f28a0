import type { OptionReader } from '../options/option-reader.js';
import type { Clock } from '../time/duration.js';
import type { Issuers } from '../tokens/authority.js';
import { parseRequiredClaims } from '../tokens/required-claims.js';
import { isRecord } from '../type-guards.js';
import { readClaimOptions } from './claim-options.js';
import type { IssuerNames } from './discovery.js';
import type { ProviderSettings } from './identity-provider.js';
import { IdentityProviders } from './identity-providers.js';
import { readKeySource } from './key-source-options.js';
import { issuerPatternError, isTemplate, TENANT, templatesOverlap } from './tenant-template.js';
import type { TenantSettings } from './tenants.js';

export type { IssuerOptions } from './issuer-types.js';

const GIVEN_SECRET = '`keys: [{ secret }]` in this entry';

const OTHER_SPELLINGS = {
  secret: GIVEN_SECRET,
  secretOrKey: `${GIVEN_SECRET}, or \`keys: [{ publicKey }]\``,
  publicKey: '`keys: [{ publicKey }]` in this entry',
};

/**
 * Validates the `issuers` option. Returns a function that creates the providers for one
 * application.
 */
export function readIssuers(
  options: OptionReader,
  own: { issuer: string | undefined },
): ((clock: Clock) => Issuers) | undefined {
  const list = options.list('issuers');
  if (list === undefined || list.length === 0) return undefined;
  const owners = new Map(own.issuer === undefined ? [] : [[own.issuer, 'jwt.issuer']]);
  const entries = [...list].flatMap((values, index) => {
    const entry = options.section(`issuers[${index}]`, values ?? null);
    if (!isRecord(values)) return [];
    return [readProvider(entry, readIssuerNames(entry, owners), options.value('keys'))];
  });
  return (clock) => new IdentityProviders(entries, own.issuer, clock);
}

/**
 * Reads the `issuer` option of one provider. `owners` maps each issuer name that was seen so far to
 * the option that uses it.
 */
function readIssuerNames(entry: OptionReader, owners: Map<string, string>): IssuerNames {
  const names = requiredStrings(entry, 'issuer', 'Set it to the "iss" claim of the tokens.');
  for (const name of new Set(names)) {
    const error = issuerNameError(name, owners);
    if (error !== undefined) entry.addError('issuer', error);
    if (!owners.has(name)) owners.set(name, `${entry.path}.issuer`);
  }
  if (names.some(isTemplate) && !names.every(isTemplate)) {
    entry.addError(
      'issuer',
      `must have ${TENANT} in all of its values or in none. Give a fixed issuer its own entry.`,
    );
  }
  const [first = '', ...others] = names;
  return [first, ...others];
}

function issuerNameError(name: string, owners: ReadonlyMap<string, string>): string | undefined {
  const owner = owners.get(name);
  if (owner !== undefined) return `is also ${owner}. Each issuer can be configured only once.`;
  if (/[#?]|^\s|\s$/.test(name)) return "must have no '?', no '#', and no white space around it.";
  if (name.endsWith('/.well-known/openid-configuration')) {
    return 'must be the issuer itself, without /.well-known/openid-configuration.';
  }
  for (const [other, option] of isTemplate(name) ? owners : []) {
    if (isTemplate(other) && templatesOverlap(name, other)) {
      return `can match the same "iss" claim as ${option}. Remove one of the two, or write it without ${TENANT}.`;
    }
  }
  return issuerPatternError(name);
}

function readProvider(
  entry: OptionReader,
  issuerNames: IssuerNames,
  ownKeys: unknown,
): ProviderSettings {
  entry.suggest(OTHER_SPELLINGS);
  const allowMissingAudience = entry.boolean('allowMissingAudience') ?? false;
  const audienceAdvice =
    "Set it to the provider's name for this API. If the provider's tokens have no audience, " +
    'set `allowMissingAudience: true`.';
  return {
    audience: allowMissingAudience
      ? (entry.strings('audience') ?? [])
      : requiredStrings(entry, 'audience', audienceAdvice),
    allowMissingAudience,
    user: entry.callback('user'),
    typ: entry.string('typ'),
    requiredClaims: entry.parsed('requiredClaims', parseRequiredClaims) ?? [],
    allowBoundTokens: entry.boolean('allowBoundTokens') ?? false,
    leeway: entry.duration('leeway', 0) ?? 0,
    read: readClaimOptions(entry),
    tenants: readTenants(entry, issuerNames),
    source: readKeySource(entry, issuerNames, ownKeys),
  };
}

function readTenants(entry: OptionReader, issuerNames: IssuerNames): TenantSettings | undefined {
  const accepts = entry.callback<TenantSettings['accepts']>('tenants');
  const cacheSize = entry.integer('tenantCacheSize', 1) ?? 1000;
  if (issuerNames.some(isTemplate)) {
    if (entry.value('tenants') === undefined) {
      entry.addError(
        'tenants',
        `is required, because \`issuer\` has ${TENANT}. Write \`tenants: (tenant) => known.has(tenant)\`.`,
      );
    }
    for (const name of ['audience', 'requiredClaims']) {
      const value = entry.value(name);
      const values = (isRecord(value) ? Object.values(value) : [value]).flat();
      if (!values.some((one) => typeof one === 'string' && isTemplate(one))) continue;
      entry.addError(
        name,
        `has ${TENANT}, which is filled in only in \`issuer\` and \`jwksUri\`. Compare the claim in \`user\`, ` +
          'as in `user: (claims, built) => (claims.tid === built.tenant ? built : null)`.',
      );
    }
    return accepts && { accepts, cacheSize };
  }
  for (const name of ['tenants', 'tenantCacheSize']) {
    if (entry.value(name) === undefined) continue;
    entry.addError(
      name,
      `needs ${TENANT} in \`issuer\`, such as \`issuer: 'https://id.example.com/realms/${TENANT}'\`.`,
    );
  }
  return undefined;
}

function requiredStrings(entry: OptionReader, name: string, advice: string): readonly string[] {
  const values = entry.strings(name);
  if (entry.value(name) === undefined || values?.length === 0) {
    entry.addError(name, `is required. ${advice}`);
  }
  return values ?? [];
}
