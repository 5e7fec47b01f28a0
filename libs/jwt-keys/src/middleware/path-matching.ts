import { unescape } from 'node:querystring';
import { ALL_METHODS, type Registration } from '../third-party/platform-mounts.js';
import { isWildcard, type Segments, segmentsOf } from '../version-routing/path-patterns.js';

/** The requests that middleware or a route gets. */
export type Scope = Pick<Registration, 'method' | 'path' | 'isPrefix'>;

const ORIGIN = /^[a-z][a-z\d+.-]*:\/\/[^/?#]*/i;
const PARAMETER = /^:[\w$]+$/;
const PARENT_SEGMENT = /(?:[/\\]|%2f|%5c)(?:\.|%2e){2}(?:[/\\]|%2f|%5c|$)/i;
/** This stands for the paths below a prefix or a wildcard. No literal segment equals `*`. */
const DEEP_PATH = Array.from({ length: 32 }, () => '*');

function patternOf(path: string): Segments {
  return segmentsOf(
    path
      .toLowerCase()
      .replace('{/*', '/{*')
      .replace(/\{\/(?=[^{}]*\}$)/, '/{'),
  );
}

function matches(pattern: Segments, isPrefix: boolean, segments: Segments): boolean {
  for (const [index, expected] of pattern.entries()) {
    const segment = segments[index];
    if (isWildcard(expected) && index === pattern.length - 1) {
      return segment !== undefined || !/^\*\w/.test(expected);
    }
    if (segment === undefined || (segment !== expected && !PARAMETER.test(expected))) return false;
  }
  return isPrefix || segments.length === pattern.length;
}

/**
 * Returns a test for whether a URL could lead to the scope's path. Routers and file servers read a
 * URL in different ways, so the test accepts any case, percent-encoding, repeated slashes,
 * backslashes, `;` parameters and `.` segments, and `..` both as a name and as a step back.
 */
export function urlMatcher(
  { path, isPrefix }: Scope,
  hasEmptyParameters: boolean,
): (url: string) => boolean {
  const pattern = patternOf(path).map((one) => unescape(one).toLowerCase());
  return (url) => {
    const encoded = pathOf(url);
    const decoded = encoded.includes('%') ? unescape(encoded) : encoded;
    // A router decodes a parameter after it has split the path, and a file server does so before.
    const [, ...routed] = encoded.split('/').map((one) => withoutParameters(unescape(one)));
    if (matches(pattern, isPrefix, routed.filter(Boolean))) return true;
    if (hasEmptyParameters && matches(pattern, isPrefix, routed)) return true;
    if (encoded.includes(';')) {
      const [cut = ''] = encoded.split(';', 1);
      if (matches(pattern, isPrefix, segmentsOf(unescape(cut).toLowerCase()))) return true;
    }
    const resolved: string[] = [];
    for (const segment of decoded.split(/[/\\]/).map(withoutParameters)) {
      if (segment === '..') resolved.pop();
      else if (segment !== '' && segment !== '.') resolved.push(segment);
    }
    return matches(pattern, isPrefix, resolved);
  };
}

/** Whether a file server would read a segment of this URL's path as a step back. */
export function hasParentSegment(url: string): boolean {
  return PARENT_SEGMENT.test(pathOf(url));
}

/** Whether a file server would split this URL's path at a place where a router does not. */
export function hasEncodedSlash(url: string): boolean {
  return /%2f|%5c|\\/i.test(pathOf(url));
}

function pathOf(url: string): string {
  return url.replace(ORIGIN, '').split(/[?#]/, 1)[0] ?? '';
}

function withoutParameters(segment: string): string {
  // A segment such as `..;x` is a name to a file server, and must not count as a step back.
  return segment.replace(/^(\.*[^.;][^;]*);.*/s, '$1').toLowerCase();
}

/** Whether `outer` gets every request that `inner` gets. It is `false` when that is not certain. */
export function covers(outer: Scope, inner: Scope): boolean {
  if (outer.method !== ALL_METHODS && outer.method !== inner.method) return false;
  const segments = patternOf(inner.path);
  // From a wildcard or an optional part on, the path can have any number of segments.
  const end = segments.findIndex((segment) => isWildcard(segment) || /[*{]|\?$/.test(segment));
  const fixed = end === -1 ? segments : segments.slice(0, end);
  const needsSegment = /^\*\w/.test(segments[end] ?? '');
  const examples = [needsSegment ? [...fixed, '*'] : fixed];
  if (inner.isPrefix || end !== -1) examples.push([...fixed, ...DEEP_PATH]);
  return examples.every((one) => matches(patternOf(outer.path), outer.isPrefix, one));
}

/** The segments of a path before its first parameter or wildcard, in lower case. */
export function literalStartOf(path: string): Segments {
  const segments = patternOf(path);
  const end = segments.findIndex((segment) => /[:*{(]/.test(segment));
  return end === -1 ? segments : segments.slice(0, end);
}

/** Whether a route's path is at or below the literal start of a middleware's path. */
export function startsWith(routePath: string, start: Segments): boolean {
  const segments = patternOf(routePath);
  return start.every((segment, index) => segments[index] === segment);
}

/** A key that is equal for a route's path before and after the adapter has converted wildcards. */
export function pathKeyOf(path: string): string {
  return patternOf(path)
    .map((segment) => (/[*+]/.test(segment) ? '*' : segment))
    .join('/');
}
