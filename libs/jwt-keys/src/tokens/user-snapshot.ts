import { isPlainObject } from '../type-guards.js';

// This limits the time for a large user, and ends the walk through one that contains itself.
const MOST_VALUES = 1000;

/** Remembers the values in a user, so that the cache can notice when a handler changes them. */
export class UserSnapshot {
  readonly #values: readonly unknown[];

  constructor(private readonly user: object) {
    this.#values = valuesIn(user);
  }

  get isUnchanged(): boolean {
    const current = valuesIn(this.user);
    return (
      current.length === this.#values.length &&
      current.every((value, index) => Object.is(value, this.#values[index]))
    );
  }
}

/**
 * Lists the user's own properties, and what is inside its arrays and plain objects, nearest first.
 * It calls no getter, because a getter may start a query or return a new array each time.
 */
function valuesIn(user: object): unknown[] {
  const values: unknown[] = [user];
  for (const holder of values) {
    if (holder !== user && !Array.isArray(holder) && !isPlainObject(holder)) continue;
    for (const name of Object.keys(holder as object)) {
      if (values.length > MOST_VALUES) return values;
      values.push(Object.getOwnPropertyDescriptor(holder, name)?.value);
    }
  }
  return values;
}
