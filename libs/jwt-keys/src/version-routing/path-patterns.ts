/** A route's path, split at its slashes. */
export type Segments = readonly string[];

export function segmentsOf(path: string): Segments {
  return path.split('/').filter(Boolean);
}

export function isWildcard(segment: string): boolean {
  return /^\{?\*|^\(\.\*\)/.test(segment);
}

/** Whether `wide` matches every URL that `narrow` does, and more: `/songs/:id` and `/songs/top`. */
export function isNarrower(narrow: Segments, wide: Segments): boolean {
  return covers(wide, narrow) && !covers(narrow, wide);
}

function covers(wide: Segments, narrow: Segments): boolean {
  for (const [index, segment] of wide.entries()) {
    const other = narrow[index];
    if (other === undefined) return false;
    if (isWildcard(segment)) return true;
    if (isWildcard(other) || (segment !== other && !/^:[\w$]+$/.test(segment))) return false;
  }
  return wide.length === narrow.length;
}

/**
 * Whether some URL might match both `pattern` and `route`. It returns `true` when it cannot tell.
 * With `isPrefix`, the pattern also matches every path below it.
 */
export function mayOverlap(pattern: Segments, route: Segments, isPrefix: boolean): boolean {
  const hasVariableLength = (segment = ''): boolean => isWildcard(segment) || /[{?]/.test(segment);
  for (let index = 0; index < Math.max(pattern.length, route.length); index++) {
    const [one, other] = [pattern[index], route[index]];
    if (one === undefined) return isPrefix || hasVariableLength(other);
    if (other === undefined) return hasVariableLength(one);
    if (hasVariableLength(one) || hasVariableLength(other)) return true;
    const isLiteral = !one.includes(':') && !other.includes(':');
    if (isLiteral && one.toLowerCase() !== other.toLowerCase()) return false;
  }
  return true;
}
