import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { describe, it } from 'vitest';

/** The full path of a program on PATH or in one of `folders`. */
export function findProgram(name: string, folders: string[] = []): string | undefined {
  return [...(process.env.PATH ?? '').split(delimiter), ...folders]
    .map((folder) => join(folder, name))
    .find((path) => existsSync(path));
}

/** A Python that has these modules. Debian's packages install for its own, so that comes first. */
export function findPython(...modules: string[]): string | undefined {
  return ['/usr/bin/python3', findProgram('python3')].find(
    (python) => python && spawnSync(python, ['-c', `import ${modules.join(', ')}`]).status === 0,
  );
}

export interface Need {
  /** What is needed, such as `Redis`. */
  name: string;
  /** Where it was found, if it was. */
  path: string | undefined;
  /** The Debian packages that provide it. */
  packages: string;
}

export const OPENSSL: Need = { name: 'OpenSSL', path: findProgram('openssl'), packages: 'openssl' };

/** A suite that needs outside programs. Without them it is skipped aloud, or fails in CI. */
export function describeWith(needs: Need | Need[], title: string, suite: () => void): void {
  const missing = [needs].flat().filter((need) => need.path === undefined);
  if (missing.length === 0) return void describe(title, suite);
  const advice =
    `${missing.map((need) => need.name).join(' and ')} not found. ` +
    `On Debian: apt-get install ${missing.map((need) => need.packages).join(' ')}`;
  if (process.env.CI === 'true') {
    return it(title, () => {
      throw new Error(advice);
    });
  }
  process.stderr.write(`SKIPPED "${title}": ${advice}\n`);
  it.skip(`${title} (${advice})`, () => {});
}
