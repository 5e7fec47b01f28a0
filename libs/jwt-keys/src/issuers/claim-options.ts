import { types } from 'node:util';
import { isPromiseLike } from '../async/awaitable.js';
import type { OptionReader } from '../options/option-reader.js';
import { quote } from '../reporting/log-text.js';
import {
  type ClaimPath,
  type ClaimReader,
  claimReader,
  type ClaimSource,
  type ComputedClaim,
  isClaimPath,
  stepsOf,
} from '../tokens/claim-path.js';
import { type NamesReader, namesReader } from '../tokens/name-lists.js';
import { type RolesReader, rolesReader } from '../tokens/roles.js';

/** The functions that read the audience and the user's fields from a provider's token. */
export interface ClaimReaders {
  readonly audience: ClaimReader;
  /** The name of the audience claim, for log messages. */
  readonly audienceLabel: string;
  readonly subject: ClaimReader;
  /** The quoted name of the subject claim, for log messages. */
  readonly subjectLabel: string;
  readonly username: ClaimReader;
  readonly groups: NamesReader;
  readonly roles: RolesReader;
  readonly permissions: NamesReader;
  readonly scope: NamesReader;
}

/** Validates the options of an entry whose names end in `Claim`. */
export function readClaimOptions(entry: OptionReader): ClaimReaders {
  const option = (name: string, ...defaults: string[]): ClaimPath[] | ComputedClaim => {
    if (typeof entry.value(name) === 'function') return readFunction(entry, name);
    const expected = "a claim's name, a list of nested names, or a function";
    const path = entry.checked<ClaimPath>(name, expected, isClaimPath);
    return path === undefined ? defaults : [path];
  };
  const list = (name: string, ...defaults: string[]): ClaimSource => {
    const source = option(name, ...defaults);
    return Array.isArray(source) ? stepsOf(source) : source;
  };
  const audience = option('audienceClaim', 'aud');
  const subject = option('subjectClaim', 'sub');
  return {
    audience: valueReader(audience),
    audienceLabel: Array.isArray(audience) ? audience.flat().join('.') : 'audienceClaim()',
    subject: valueReader(subject),
    subjectLabel: Array.isArray(subject) ? quote(subject.flat().join('.')) : subject.label,
    username: valueReader(option('usernameClaim', 'preferred_username', 'username')),
    // Providers write a single group as a string. It is not split, because "Former admins" must
    // not count as "admins".
    groups: namesReader(list('groupsClaim', 'groups'), 'one'),
    roles: rolesReader(list('rolesClaim')),
    permissions: namesReader(list('permissionsClaim', 'permissions'), 'spaced'),
    scope: namesReader(list('scopeClaim', 'scope', 'scp'), 'spaced'),
  };
}

function valueReader(source: ClaimPath[] | ComputedClaim): ClaimReader {
  return Array.isArray(source) ? claimReader(...source) : source.read;
}

function readFunction(entry: OptionReader, name: string): ComputedClaim {
  const compute = entry.value(name) as ClaimReader;
  const option = `\`${entry.path}.${name}\``;
  const advice = 'To look something up, use `user: async (claims, built) => ...`.';
  if (types.isAsyncFunction(compute)) entry.addError(name, `must not be async. ${advice}`);
  return {
    label: `result of ${option}`,
    read: (claims) => {
      const value = compute(claims);
      if (!isPromiseLike(value)) return value;
      // Nothing waits for this promise, so its rejection would end the process.
      value.then(undefined, () => undefined);
      throw new TypeError(`${option} returned a promise. ${advice}`);
    },
  };
}
