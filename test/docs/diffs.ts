/** Maps each file's name to its TypeScript source. */
export type Sources = Record<string, string>;

/** Applies a `diff` block of the docs, in which each hunk starts with `@@ file @@`. */
export function applyDiff(before: Sources, diff: string): Sources {
  const sources = { ...before };
  for (const hunk of diff.split(/^@@ /m).slice(1)) {
    const [header, ...lines] = hunk.trimEnd().split('\n');
    const [, isDeleted, file = ''] = /^(delete )?(\S+) @@$/.exec(header!) ?? [];
    if (sources[file] === undefined) throw new Error(`"@@ ${header}" names no file.`);
    if (isDeleted) {
      delete sources[file];
      continue;
    }
    const without = (sign: string) =>
      lines.flatMap((line) => (line.startsWith(sign) ? [] : [`${line.slice(1)}\n`])).join('');
    const parts = `\n${sources[file]}`.split(`\n${without('+')}`);
    if (parts.length !== 2) throw new Error(`This must match once in ${file}:\n${without('+')}`);
    sources[file] = parts.join(`\n${without('-')}`).slice(1);
  }
  return sources;
}
