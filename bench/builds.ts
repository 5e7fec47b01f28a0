import { cpSync, existsSync, mkdtempSync, rmSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { InvalidArgumentError } from 'commander';

export type Library = typeof import('nestjs-jwt-keys');

/** A build of the library. Only another checkout's build has a name. */
export interface Build {
  name?: string;
  folder: string;
}

export const OWN_BUILD: Build = {
  folder: dirname(fileURLToPath(import.meta.resolve('nestjs-jwt-keys'))),
};

/**
 * Adds the build of the checkout at `path`. The build is copied into this checkout, so that it
 * runs on the same copy of Nest and of every other dependency.
 */
export function addBuild(path: string, builds: Build[] = []): Build[] {
  const [source, name] = [join(path, 'dist/esm'), basename(resolve(path))];
  if (!existsSync(join(source, 'index.js'))) {
    throw new InvalidArgumentError('It has no dist/esm. Run `node scripts/make.js esm` there.');
  }
  if (builds.some((build) => build.name === name)) {
    throw new InvalidArgumentError('Each checkout needs a folder name of its own.');
  }
  const copy = mkdtempSync(join(OWN_BUILD.folder, '../against-'));
  process.once('exit', () => rmSync(copy, { recursive: true }));
  cpSync(source, join(copy, 'dist/esm'), { recursive: true });
  return [...builds, { name, folder: join(copy, 'dist/esm') }];
}

export function importFrom<T = Library>(folder: string, file = 'index.js'): Promise<T> {
  return import(pathToFileURL(join(folder, file)).href);
}
