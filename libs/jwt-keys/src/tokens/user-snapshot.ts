import { isPlainObject } from '../type-guards.js';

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
 * Lists the user's own properties, and what is directly inside its arrays and plain objects. It
 * calls no getter of the user's class, because an ORM's getter may start a query.
 */
function valuesIn(user: object): unknown[] {
  const values: unknown[] = [];
  for (const value of Object.values(user) as unknown[]) {
    values.push(value);
    if (Array.isArray(value) || isPlainObject(value)) {
      for (const inner of Object.values(value)) values.push(inner);
    }
  }
  return values;
}
