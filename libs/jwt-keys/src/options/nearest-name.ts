/** Returns the name that `given` is most likely a misspelling of, or `undefined` if none is close. */
export function nearestName(given: string, names: Iterable<string>): string | undefined {
  const typed = normalize(given);
  const ranked = [...names]
    .map((name) => ({ name, distance: distanceOf(typed, normalize(name)) }))
    .filter(({ distance }) => distance <= Math.max(1, typed.length / 3))
    .toSorted((a, b) => a.distance - b.distance);
  return ranked[0]?.name ?? [...names].find((name) => startsOrEndsWith(normalize(name), typed));
}

function normalize(name: string): string {
  return name.toLowerCase().replaceAll(/[_-]/g, '');
}

/** Finds `default` for `defaultVersion`, and `rotateEvery` for `rotate`. */
function startsOrEndsWith(a: string, b: string): boolean {
  const [short, long] = a.length < b.length ? [a, b] : [b, a];
  return short.length >= 4 && (long.startsWith(short) || long.endsWith(short));
}

/** Counts the characters to insert, delete or replace. Swapping two neighbours counts as one. */
function distanceOf(a: string, b: string): number {
  const rows: number[][] = [];
  const at = (i: number, j: number): number => rows[i]?.[j] ?? Infinity;
  for (let i = 0; i <= a.length; i++) {
    const row = (rows[i] = [i]);
    for (let j = 1; j <= b.length; j++) {
      const isSwap = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      row[j] = Math.min(
        at(i - 1, j) + 1,
        at(i, j - 1) + 1,
        at(i - 1, j - 1) + (a[i - 1] === b[j - 1] ? 0 : 1),
        isSwap ? at(i - 2, j - 2) + 1 : Infinity,
      );
    }
  }
  return at(a.length, b.length);
}
