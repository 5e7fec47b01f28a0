import { isIP } from 'node:net';
import { hostOf } from '../request/addresses.js';
import { type AuthRequest, headerOf, queryOf } from '../request/auth-request.js';
import type { RequestState } from '../request/request-state.js';

/** Implement this interface to read the API version from a request in your own way. */
export interface VersioningScheme {
  /**
   * Returns the version that the request asks for, or `null` if it names none. It cannot be async.
   */
  determineVersion(request: AuthRequest): string | null | undefined;
  /**
   * Lists the request headers that the scheme reads. They are added to the `Vary` response header.
   */
  readonly vary?: string;
  /** Sets the message of the 404 response to an unknown version. */
  readonly message?: string;
  /**
   * Adds `version` to a URL that `UrlService.reverse` builds. Leave it out if a URL cannot carry
   * it.
   */
  addToUrl?(url: URL, version: string): void;
}

export const SCHEME_NAMES = ['path', 'query', 'accept', 'host', 'namespace', 'header'] as const;

/** Chooses a built-in versioning scheme, by the place where a request names its version. */
export type SchemeName = (typeof SCHEME_NAMES)[number];

function mountedVersion(request: AuthRequest): string | undefined {
  return (request as RequestState).mountedVersion;
}

export const SCHEMES: Readonly<Record<SchemeName, (param: string) => VersioningScheme>> = {
  path: () => ({ determineVersion: mountedVersion, message: 'Invalid version in URL path.' }),

  namespace: () => ({
    determineVersion: mountedVersion,
    message: 'Invalid version in URL path. Does not match any version namespace.',
  }),

  query: (param) => ({
    determineVersion: (request) => queryOf(request, param),
    message: 'Invalid version in query parameter.',
    addToUrl: (url, version) => url.searchParams.set(param, version),
  }),

  header: (param) => {
    const name = param.toLowerCase();
    return {
      determineVersion: (request) => headerOf(request, name),
      vary: param,
      message: `Invalid version in "${param}" header.`,
    };
  },

  accept: (param) => {
    const name = param.toLowerCase();
    return {
      determineVersion: (request) => acceptParameter(headerOf(request, 'accept') ?? '', name),
      vary: 'Accept',
    };
  },

  host: () => ({
    determineVersion: (request) => versionLabel(hostOf(request)),
    message: 'Invalid version in hostname.',
    addToUrl: (url, version) => {
      const label = versionLabel(url.host);
      // The version may come from a client, and a slash in it would make the URL point to another
      // site.
      if (label === undefined || !/^[\w-]+$/.test(version)) return;
      url.hostname = version + url.hostname.slice(label.length);
    },
  }),
};

/** Returns `v1` for `v1.example.com`. A shorter host name or an IP address has no version. */
function versionLabel(host: string): string | undefined {
  const name = host.replace(/:\d*$/, '').replace(/\.$/, '');
  const labels = name.split('.');
  if (labels.length < 3 || isIP(name) || name.startsWith('[')) return undefined;
  return labels[0]?.toLowerCase();
}

// This matches a quoted string (which may contain commas and semicolons), a separator, or the
// characters between those.
const ACCEPT_TOKENS = /"(?:[^"\\]|\\.?)*"?|[,;]|[^",;]+/gs;

/** Returns the parameter `name` from the media range with the highest quality that has it. */
function acceptParameter(accept: string, name: string): string | undefined {
  let best: { value: string; weight: number } | undefined;
  for (const [type = '', ...parameters] of mediaRanges(accept)) {
    const values = new Map(parameters.map(parseParameter));
    const [value, quality] = [values.get(name), Number(values.get('q') ?? 1)];
    if (value === undefined || !(quality > 0)) continue;
    // JSON wins between ranges of equal quality, because the response will be JSON.
    const weight = quality + (/json/i.test(type) ? 0.0001 : 0);
    if (best === undefined || weight > best.weight) best = { value, weight };
  }
  return best?.value;
}

function mediaRanges(accept: string): string[][] {
  let range = [''];
  const ranges = [range];
  for (const token of accept.match(ACCEPT_TOKENS) ?? []) {
    if (token === ',') ranges.push((range = ['']));
    else if (token === ';') range.push('');
    else range[range.length - 1] += token;
  }
  return ranges;
}

function parseParameter(text: string): [string, string] {
  const [name = '', ...rest] = text.split('=');
  const value = rest.join('=').trim();
  const isQuoted = value.length > 1 && value.startsWith('"') && value.endsWith('"');
  return [
    name.trim().toLowerCase(),
    isQuoted ? value.slice(1, -1).replace(/\\(.)/gs, '$1') : value,
  ];
}
