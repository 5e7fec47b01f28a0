import { isIPv4 } from 'node:net';
import { quote } from '../reporting/log-text.js';

/** The hosts from which keys may be fetched without TLS. */
export interface HttpPolicy {
  readonly loopback: boolean;
  /** Host names, in the form that `URL.hostname` returns. */
  readonly hosts: readonly string[];
}

export function isLoopback({ hostname }: URL): boolean {
  if (isIPv4(hostname)) return hostname.startsWith('127.');
  return hostname === 'localhost' || hostname === '[::1]';
}

/**
 * Parses a URL from which keys will be fetched. Throws an error that says why if it is not allowed.
 */
export function parseProviderUrl(value: unknown, http: HttpPolicy): URL {
  const url = typeof value === 'string' && URL.canParse(value) ? new URL(value) : undefined;
  if (url?.protocol !== 'https:' && url?.protocol !== 'http:') {
    throw new TypeError('must be a URL that starts with https://.');
  }
  if (url.username !== '' || url.password !== '') {
    throw new TypeError(
      'must not contain a user name or a password. Send credentials with the `fetch` option.',
    );
  }
  const trusted = (http.loopback && isLoopback(url)) || http.hosts.includes(url.hostname);
  if (url.protocol === 'http:' && !trusted) {
    throw new TypeError(
      'must use https://, because anyone on the network could replace keys that are sent over HTTP. ' +
        "On a network that you trust, list the host, such as `allowHttp: ['keycloak']`.",
    );
  }
  return url;
}

/** Parses a host name that has no scheme or port. Throws for any other value. */
export function parseHostName(value: unknown): string {
  const isBare = typeof value === 'string' && /^([^\s/:@?#*\\]+|\[[\da-f:]+\])$/i.test(value);
  if (!isBare || !URL.canParse(`http://${value}`)) {
    throw new TypeError("must list host names, with no scheme or port, such as ['keycloak'].");
  }
  return new URL(`http://${value}`).hostname;
}

/** Formats a URL for the log. The query string is left out, because it may contain a credential. */
export function urlForLog(url: URL): string {
  return quote(url.origin + url.pathname);
}

export function withoutTrailingSlash(issuer: string): string {
  return issuer.endsWith('/') ? issuer.slice(0, -1) : issuer;
}

/**
 * Returns a hint if `found` differs from one of `issuerNames` only by a trailing slash, its scheme
 * or its letter case.
 */
export function similarIssuerHint(
  found: string,
  issuerNames: Iterable<string>,
): string | undefined {
  const normalize = (issuer: string): string =>
    withoutTrailingSlash(issuer.toLowerCase()).replace(/^https?:\/\//, '');
  const similar = [...issuerNames].filter((name) => normalize(name) === normalize(found));
  if (similar.length === 0 || similar.includes(found)) return undefined;
  const bySlash = similar.find(
    (name) => withoutTrailingSlash(name) === withoutTrailingSlash(found),
  );
  const difference = bySlash === undefined ? 'its scheme or letter case' : 'a final slash';
  return `${quote(found)} differs from the configured ${quote(bySlash ?? similar[0])} only by ${difference}`;
}
