import { isRecord } from '../type-guards.js';
import type { Claims } from '../users/user.js';
import type { ClaimSource, ComputedClaim } from './claim-path.js';

/**
 * A list of groups, roles, permissions or scopes that could not be read completely. The user has every
 * name in the list, and may have others. This is an Array subclass so that the mark survives
 * `{ ...user }`, `map`, `filter` and `concat`.
 */
class IncompleteList<T> extends Array<T> {
  #reason = 'the list was made from a claim that cannot be read';

  static because<T>(reason: string, names: readonly T[]): IncompleteList<T> {
    const list = new IncompleteList<T>();
    for (const name of names) list.push(name);
    list.#reason = reason;
    return list;
  }

  get reason(): string {
    return this.#reason;
  }
}

/** Marks `names` as incomplete, which means that the user may have other names too. */
export function incomplete<T = string>(reason: string, names: readonly T[] = []): readonly T[] {
  return IncompleteList.because(reason, names);
}

/** Returns the reason why a list is incomplete, or `undefined` if it is complete. */
export function whyIncomplete(names: unknown): string | undefined {
  return names instanceof IncompleteList ? names.reason : undefined;
}

/** Says whether a string is one name, holds names separated by spaces, or is not allowed. */
export type StringForm = 'one' | 'spaced' | 'unreadable';

/** Copies the names in `value` into a new array. `source` describes the value in log messages. */
export function readNames(value: unknown, source: string, form: StringForm): readonly string[] {
  if (value === undefined || value === null || value === '') return [];
  if (typeof value === 'string' && form !== 'unreadable') {
    return form === 'one' ? [value] : value.split(' ').filter(Boolean);
  }
  if (!Array.isArray(value)) {
    const type = typeof value === 'object' ? 'an object' : `a ${typeof value}`;
    return incomplete(`${source} is ${type}, not a list of names`);
  }
  const names = [...(value as unknown[])];
  const reason = whyIncomplete(value);
  if (reason === undefined && names.every(isString)) return names;
  return incomplete(reason ?? `${source} has an item that is not a string`, names.filter(isString));
}

/** Reads one list of names from a token. It returns `undefined` if the token has no such claim. */
export type NamesReader = (claims: Claims) => readonly string[] | undefined;

/** Creates a reader for a list of names. Each path in `from` is a list of property names. */
export function namesReader(from: ClaimSource, form: StringForm): NamesReader {
  return listReader(from, (value, source) => readNames(value, source, form));
}

/** Converts a claim's value to a list. `source` describes the claim in log messages. */
type ReadList<T> = (value: unknown, source: string) => readonly T[];

/** Works like `namesReader`, for a list whose items `read` checks. */
export function listReader<T>(
  from: ClaimSource,
  read: ReadList<T>,
): (claims: Claims) => readonly T[] | undefined {
  if ('read' in from) return (claims) => computedList(claims, from, read);
  const sources = from.map((steps) => ({ steps, source: `the claim "${steps.join('.')}"` }));
  return (claims) => {
    for (const { steps, source } of sources) {
      const names = namesAt(claims, steps, source, read);
      if (isDistributedClaim(claims, steps[0] as string)) {
        return incomplete(`the token says that ${source} is held elsewhere`, names);
      }
      if (names !== undefined) return names;
    }
    return undefined;
  };
}

function computedList<T>(
  claims: Claims,
  computed: ComputedClaim,
  read: ReadList<T>,
): readonly T[] | undefined {
  let distributed: string | undefined;
  // The list is incomplete if the function reads a claim that the token says is held elsewhere.
  const watched =
    claims._claim_names === undefined && claims.hasgroups === undefined
      ? claims
      : new Proxy(claims, {
          get: (target, name): unknown => {
            if (typeof name === 'string' && isDistributedClaim(target, name)) distributed = name;
            return Reflect.get(target, name);
          },
        });
  const value = computed.read(watched);
  const names =
    value === undefined || value === null ? undefined : read(value, `the ${computed.label}`);
  if (distributed === undefined) return names;
  return incomplete(`the token says that the claim "${distributed}" is held elsewhere`, names);
}

function namesAt<T>(
  claims: Claims,
  steps: readonly string[],
  source: string,
  read: ReadList<T>,
): readonly T[] | undefined {
  let value: unknown = claims;
  for (const step of steps) {
    if (!isRecord(value)) return incomplete(`${source} is inside a value that is not an object`);
    value = Object.hasOwn(value, step) ? value[step] : undefined;
    if (value === undefined || value === null) return undefined;
  }
  return read(value, source);
}

/**
 * Checks whether the token says that a claim must be fetched from somewhere else (OpenID Connect
 * Core, section 5.6.2). Microsoft Entra says so with `hasgroups` when a token is sent in a URL.
 */
function isDistributedClaim(claims: Claims, name: string): boolean {
  const { _claim_names: distributed, hasgroups } = claims;
  if (isRecord(distributed) && Object.hasOwn(distributed, name)) return true;
  return name === 'groups' && (hasgroups === true || hasgroups === 'true');
}

/**
 * Converts a value for use as a claim. An incomplete list gets a `null` item, so that it is still
 * incomplete when the token is read.
 */
export function toClaim(value: unknown): unknown {
  return value instanceof IncompleteList ? [...value, null] : value;
}

function isString(value: unknown): value is string {
  return typeof value === 'string';
}
