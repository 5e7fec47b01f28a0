import { quote } from '../reporting/log-text.js';
import type { Clock } from '../time/duration.js';
import type { Authority, Issuers } from '../tokens/authority.js';
import { CombinedKeys } from './combined-keys.js';
import { IdentityProvider, type ProviderSettings } from './identity-provider.js';
import { similarIssuerHint } from './provider-url.js';
import { RemoteKeys } from './remote-keys.js';
import { Tenants } from './tenants.js';

/** The identity providers of one application. Each can be found by any of its issuer names. */
export class IdentityProviders implements Issuers {
  readonly #byIssuer = new Map<string, IdentityProvider>();
  readonly #keySets: RemoteKeys[] = [];
  readonly #templates: { readonly settings: ProviderSettings; readonly tenants: Tenants }[] = [];

  constructor(
    entries: readonly ProviderSettings[],
    private readonly ownIssuer: string | undefined,
    clock: Clock,
  ) {
    for (const settings of entries) {
      const { source, tenants } = settings;
      if (tenants === undefined) this.addFixedIssuer(settings, clock);
      else this.#templates.push({ settings, tenants: new Tenants(source, tenants, clock) });
    }
  }

  /** The number of tenants whose keys are cached. */
  get cachedTenants(): number {
    return this.#templates.reduce((sum, { tenants }) => sum + tenants.size, 0);
  }

  find(iss: string): Authority | undefined {
    return this.#byIssuer.get(iss) ?? this.findTenant(iss);
  }

  hint(iss: string): string | undefined {
    for (const { tenants } of this.#templates) {
      const tenant = tenants.tenantOf(iss);
      const taken = tenant === undefined ? undefined : this.fixedNameOf(tenants, tenant);
      if (taken !== undefined) return `its tenant is configured separately, as ${quote(taken)}`;
    }
    const hints = this.#templates.map(({ tenants }) => tenants.hint(iss));
    return similarIssuerHint(iss, this.#byIssuer.keys()) ?? hints.find(Boolean);
  }

  close(): void {
    for (const set of this.#keySets) set.close();
    for (const { tenants } of this.#templates) tenants.close();
  }

  private addFixedIssuer(settings: ProviderSettings, clock: Clock): void {
    const { source } = settings;
    const sets = source.keySets.map(
      (jwksUri) => new RemoteKeys({ ...source, jwksUri, refreshesWhenIdle: true }, clock),
    );
    this.#keySets.push(...sets);
    const onlySet = sets.length === 1 && source.keys.length === 0 ? sets[0] : undefined;
    const keys = onlySet ?? new CombinedKeys(source.keys, sets);
    const provider = new IdentityProvider(settings, keys, source.issuerNames[0]);
    for (const issuerName of source.issuerNames) this.#byIssuer.set(issuerName, provider);
  }

  /** The `iss` claim is not verified yet, so this method stores nothing and calls nothing. */
  private findTenant(iss: string): Authority | undefined {
    for (const { settings, tenants } of this.#templates) {
      const tenant = tenants.tenantOf(iss);
      if (tenant === undefined) continue;
      // Otherwise the tenant's other issuer names would be a way around the fixed entry's rules.
      if (this.fixedNameOf(tenants, tenant) !== undefined) return undefined;
      const [issuerName] = tenants.issuerNamesOf(tenant);
      return new IdentityProvider(settings, tenants.keysOf(tenant), issuerName, tenant);
    }
    return undefined;
  }

  /** Returns the tenant's issuer name that a fixed entry or `jwt.issuer` has, if there is one. */
  private fixedNameOf(tenants: Tenants, tenant: string): string | undefined {
    return tenants
      .issuerNamesOf(tenant)
      .find((name) => name === this.ownIssuer || this.#byIssuer.has(name));
  }
}
