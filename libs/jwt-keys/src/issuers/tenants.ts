import { LRUCache } from 'lru-cache';
import { andThen, type Awaitable } from '../async/awaitable.js';
import { quote } from '../reporting/log-text.js';
import type { Clock } from '../time/duration.js';
import type { AuthorityKeys } from '../tokens/authority.js';
import { invalid } from '../tokens/claim-rules.js';
import { CombinedKeys } from './combined-keys.js';
import type { IssuerNames } from './discovery.js';
import { issuerOfKey } from './key-set.js';
import type { KeySourceSettings } from './key-source-options.js';
import { RemoteKeys } from './remote-keys.js';
import {
  fillTemplate,
  hasTenantInHost,
  isTemplate,
  isTenantName,
  valueOfPlaceholder,
} from './tenant-template.js';

/** The validated options of an entry whose issuer has `{tenant}`. */
export interface TenantSettings {
  readonly accepts: (tenant: string) => unknown;
  readonly cacheSize: number;
}

interface CachedTenant {
  readonly keys: CombinedKeys;
  /** The key sets that no other tenant uses. */
  readonly ownSets: readonly RemoteKeys[];
}

/** The tenants of one entry of `issuers`. It keeps state only for the tenants that were accepted. */
export class Tenants {
  readonly #cache: LRUCache<string, CachedTenant>;
  /** The key sets whose URL has no `{tenant}`. */
  readonly #sharedSets: readonly RemoteKeys[];
  /** The key sets that have left the cache, and that a request may still be waiting for. */
  readonly #evictedSets = new Set<RemoteKeys>();
  readonly #isInHost: boolean;
  #isClosed = false;

  constructor(
    private readonly source: KeySourceSettings,
    private readonly settings: TenantSettings,
    private readonly clock: Clock,
  ) {
    const { issuerNames, keySets } = source;
    this.#isInHost = [...issuerNames, ...keySets].some((url) => url && hasTenantInHost(url));
    this.#sharedSets = keySets
      .filter((url) => !isPerTenant(url))
      .map((url) => this.openSet(issuerNames, url));
    this.#cache = new LRUCache({
      max: settings.cacheSize,
      dispose: ({ ownSets }) => ownSets.forEach((set) => this.closeAfterFetch(set)),
    });
  }

  /** The number of tenants whose keys are cached. */
  get size(): number {
    return this.#cache.size;
  }

  /** Returns the tenant that `iss` names. The `tenants` option has not accepted it yet. */
  tenantOf(iss: string): string | undefined {
    for (const template of this.source.issuerNames) {
      const name = valueOfPlaceholder(template, iss);
      if (name !== undefined && isTenantName(name, this.#isInHost)) return name;
    }
    return undefined;
  }

  issuerNamesOf(tenant: string): IssuerNames {
    const [first, ...others] = this.source.issuerNames;
    return [fillTemplate(first, tenant), ...others.map((name) => fillTemplate(name, tenant))];
  }

  /** Explains for the log why `iss` names no tenant, if it has the form of a template. */
  hint(iss: string): string | undefined {
    const template = this.source.issuerNames.find(
      (name) => valueOfPlaceholder(name, iss) !== undefined,
    );
    if (template === undefined || this.tenantOf(iss) !== undefined) return undefined;
    const letters = this.#isInHost ? '63 lower-case letters' : '64 letters';
    return `in ${quote(template)}, a tenant must be 1 to ${letters}, digits, "_" or "-"`;
  }

  /**
   * Returns a tenant's keys. Every use asks `tenants` first and then looks in the cache, so a cached
   * token can keep this object after its tenant was removed or evicted.
   */
  keysOf(tenant: string): AuthorityKeys {
    return {
      current: () => andThen(this.accept(tenant), (keys) => keys.current()),
      reload: (header) => andThen(this.accept(tenant), (keys) => keys.reload(header)),
    };
  }

  close(): void {
    this.#isClosed = true;
    const ownSets = [...this.#cache.values()].flatMap((tenant) => tenant.ownSets);
    for (const set of [...this.#sharedSets, ...ownSets, ...this.#evictedSets]) set.close();
  }

  private accept(tenant: string): Awaitable<CombinedKeys> {
    const { accepts } = this.settings;
    return andThen(accepts(tenant), (result) => {
      if (result === true) return (this.#cache.get(tenant) ?? this.add(tenant)).keys;
      this.#cache.delete(tenant);
      const advice = result ? `; it returned a value of the type ${typeof result}` : '';
      throw invalid(`\`tenants\` did not return true for ${quote(tenant)}${advice}`);
    });
  }

  private add(tenant: string): CachedTenant {
    const names = this.issuerNamesOf(tenant);
    const ownSets = this.source.keySets
      .filter(isPerTenant)
      .map((url) => this.openSet(names, url && fillTemplate(url, tenant)));
    const keys = new CombinedKeys(this.source.keys, [...ownSets, ...this.#sharedSets], (key) => {
      // Microsoft Entra publishes the keys of all tenants together, and limits each to an issuer.
      const issuer = issuerOfKey(key);
      if (issuer === undefined) return true;
      return typeof issuer === 'string' && names.includes(issuer.replace(/\{tenantid\}/i, tenant));
    });
    const cached = { keys, ownSets };
    this.#cache.set(tenant, cached);
    return cached;
  }

  private openSet(issuerNames: IssuerNames, jwksUri: string | undefined): RemoteKeys {
    // A timer would keep fetching the keys of a tenant that `tenants` has stopped accepting.
    const settings = { ...this.source, issuerNames, jwksUri, refreshesWhenIdle: false };
    const set = new RemoteKeys(settings, this.clock);
    if (this.#isClosed) set.close();
    return set;
  }

  private closeAfterFetch(set: RemoteKeys): void {
    this.#evictedSets.add(set);
    void andThen(set.runningFetch, () => {
      set.close();
      this.#evictedSets.delete(set);
    });
  }
}

/** A key set that is found by discovery has no URL here, and belongs to one tenant. */
function isPerTenant(jwksUri: string | undefined): boolean {
  return jwksUri === undefined || isTemplate(jwksUri);
}
