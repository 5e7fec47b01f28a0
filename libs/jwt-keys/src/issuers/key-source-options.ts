import { type Algorithm, canonicalAlgorithm } from '../keys/parsing/algorithms.js';
import { MAX_ATTEMPTS, KeyRing } from '../keys/ring/key-ring.js';
import type { RingKey } from '../keys/ring/ring-key.js';
import { readKeyList } from '../keys/sources/key-list.js';
import { OptionReader } from '../options/option-reader.js';
import { messageOf } from '../reporting/log-text.js';
import { isRecord } from '../type-guards.js';
import type { IssuerNames } from './discovery.js';
import { PUBLIC_KEY_ALGORITHMS } from './key-set.js';
import { type HttpPolicy, parseHostName, parseProviderUrl } from './provider-url.js';
import type { FetchSettings } from './remote-keys.js';
import { fillTemplate, isTemplate, jwksUriPatternError, TENANT } from './tenant-template.js';

/** Where the keys of one entry of `issuers` come from. */
export interface KeySourceSettings extends FetchSettings {
  readonly issuerNames: IssuerNames;
  /** The keys that are given in the options. */
  readonly keys: readonly RingKey[];
  /** The URL of each key set, which may have `{tenant}`. `undefined` stands for discovery. */
  readonly keySets: readonly (string | undefined)[];
}

const MAX_TIMEOUT = 60;

/** Validates the options of an entry that concern its keys. `ownKeys` is the module's `keys`. */
export function readKeySource(
  entry: OptionReader,
  issuerNames: IssuerNames,
  ownKeys: unknown,
): KeySourceSettings {
  const allowHttp = entry.parsed('allowHttp', (hosts) => [hosts].flat().map(parseHostName)) ?? [];
  const keySets = readKeySets(entry, issuerNames, { loopback: true, hosts: allowHttp });
  const keys = readGivenKeys(entry, keySets.length > 0);
  checkNotOwnKeys(entry, ownKeys);
  const algorithms = readAlgorithms(entry, keys, keySets.length > 0);
  const refreshEvery = entry.duration('refreshEvery') ?? 600;
  const cooldown = entry.duration('cooldown') ?? Math.min(30, refreshEvery);
  const maxStale = entry.duration('maxStale', 0) ?? 6 * 3600;
  const timeout = entry.duration('timeout', 0.001) ?? 5;
  if (cooldown > refreshEvery) {
    entry.addError('cooldown', `must not be longer than \`refreshEvery\`, ${refreshEvery} s.`);
  }
  if (timeout > MAX_TIMEOUT) {
    entry.addError('timeout', `must be at most ${MAX_TIMEOUT} s. A number is read as seconds.`);
  }
  return {
    issuerNames,
    keys,
    keySets,
    allowHttp,
    algorithms,
    refreshEvery,
    maxStale,
    cooldown,
    timeout,
    fetch: entry.callback('fetch'),
    // A provider that signs with a shared secret, such as Supabase, publishes an empty key set.
    mayBeEmpty: keys.length > 0,
  };
}

function readKeySets(
  entry: OptionReader,
  [issuer]: IssuerNames,
  http: HttpPolicy,
): (string | undefined)[] {
  if (entry.value('jwksUri') !== undefined) {
    return entry.parsed('jwksUri', (value) => parseJwksUris(value, isTemplate(issuer), http)) ?? [];
  }
  if (entry.value('keys') !== undefined) return [];
  try {
    if (issuer !== '') parseProviderUrl(fillTemplate(issuer, 'tenant'), http);
  } catch (error) {
    entry.addError(
      'issuer',
      `${messageOf(error)} If the provider has no discovery document, set \`jwksUri\` or \`keys\`.`,
    );
  }
  return [undefined];
}

function parseJwksUris(value: unknown, hasTenants: boolean, http: HttpPolicy): string[] {
  const urls: unknown[] = Array.isArray(value) ? [...(value as unknown[])] : [value];
  if (urls.length === 0) throw new TypeError('must be a URL, or a list of at least one URL.');
  for (const url of urls) {
    parseProviderUrl(typeof url === 'string' ? fillTemplate(url, 'tenant') : url, http);
  }
  for (const url of urls as string[]) {
    const error = jwksUriPatternError(url);
    if (error !== undefined) throw new TypeError(error);
    if (isTemplate(url) && !hasTenants) {
      throw new TypeError(`has ${TENANT}, so \`issuer\` must have ${TENANT} too.`);
    }
  }
  return [...new Set(urls as string[])];
}

function readGivenKeys(entry: OptionReader, hasKeySets: boolean): RingKey[] {
  const list = entry.checked<unknown[]>(
    'keys',
    'a list of at least one key, such as `[{ publicKey }]` or `[{ secret }]`',
    (value) => Array.isArray(value) && value.length > 0,
  );
  const keys = readKeyList(entry, 'keys', list ?? []);
  const asymmetric = keys.filter((key) => !isSecret(key));
  if (asymmetric.some((key) => key.canSign)) {
    entry.addError(
      'keys',
      "has a private key, but a provider's keys only verify. Write `{ publicKey }`.",
    );
  }
  // Such a key would be tried for every unknown `kid`, and so no rotation would cause a fetch.
  if (hasKeySets && asymmetric.some((key) => key.kid === undefined)) {
    entry.addError(
      'keys',
      'needs a `kid` on each public key when `jwksUri` is set too. Write `{ kid, publicKey }`.',
    );
  }
  if (new KeyRing(keys, false).algorithmsWithTooManyKeys().length > 0) {
    entry.addError('keys', `has more than ${MAX_ATTEMPTS} keys of one algorithm. Remove old keys.`);
  }
  return keys;
}

/** Reports a provider's key that is also one of the application's own keys. */
function checkNotOwnKeys(entry: OptionReader, ownKeys: unknown): void {
  const given = withDefaultAlgorithms(entry.value('keys'));
  if (given.length === 0) return;
  if (withDefaultAlgorithms(ownKeys).some((own) => given.some((key) => key.verifiesAs(own)))) {
    entry.addError(
      'keys',
      'has a key that is also in the top-level `keys`, so the provider could sign a token for any ' +
        `of your own users. Keep that key only in \`${entry.path}.keys\`.`,
    );
  }
}

/** Reads a list of keys so that equal keys compare as equal. Other code reports its errors. */
function withDefaultAlgorithms(list: unknown): RingKey[] {
  const entries = (Array.isArray(list) ? list : []).filter(isRecord);
  const unbound = entries.map((key) => ({ ...key, alg: undefined, allowWeak: true }));
  return readKeyList(new OptionReader({}), 'keys', unbound);
}

/** Reads `algorithms`, and returns the algorithms that a fetched key may have. */
function readAlgorithms(
  entry: OptionReader,
  keys: readonly RingKey[],
  hasKeySets: boolean,
): readonly Algorithm[] {
  const possible = [...PUBLIC_KEY_ALGORITHMS, ...keys.map((key) => key.alg)];
  const listed = entry
    .checked<Algorithm[]>(
      'algorithms',
      `a list drawn from ${PUBLIC_KEY_ALGORITHMS.join(', ')}. An HMAC algorithm needs its ` +
        `secret in \`${entry.path}.keys\`, such as \`keys: [{ secret, alg: 'HS256' }]\``,
      (list) =>
        Array.isArray(list) &&
        list.length > 0 &&
        list.every((alg) => possible.includes(canonicalAlgorithm(alg))),
    )
    ?.map(canonicalAlgorithm);
  if (listed === undefined) return PUBLIC_KEY_ALGORITHMS;
  const unused = keys.find((key) => !listed.includes(key.alg));
  if (unused !== undefined) {
    entry.addError(
      'algorithms',
      `leaves out ${unused.alg}, the algorithm of a key in \`keys\`. Add it, or set \`alg\` on that key.`,
    );
  }
  const algorithms = PUBLIC_KEY_ALGORITHMS.filter((alg) => listed.includes(alg));
  if (hasKeySets && algorithms.length === 0) {
    entry.addError('algorithms', 'has no public-key algorithm, so `jwksUri` could never be used.');
  }
  return algorithms;
}

function isSecret(key: RingKey): boolean {
  return key.alg.startsWith('HS');
}
