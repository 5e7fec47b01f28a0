import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { InvalidArgumentError } from 'commander';

export function positive(text: string): number {
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a whole number from 1 up.');
}

/** Checked first, so that an hour's measuring is not lost to a slip in the path. */
export function newFile(path: string): string {
  if (existsSync(dirname(path))) return path;
  throw new InvalidArgumentError('Its folder does not exist.');
}
