interface Branch {
  readonly next: Map<unknown, Branch>;
  made?: object;
}

/**
 * Keeps one object for each list of ingredients. A thousand routes with the same policies then run
 * through the same few objects, which stay in the processor's cache.
 */
export class Shared {
  readonly #root: Branch = { next: new Map() };

  /** The first object of its class that came with these ingredients, which must determine it. */
  one<T extends object>(made: T, ingredients: readonly unknown[]): T {
    let branch = this.#root;
    for (const ingredient of [made.constructor, ...ingredients]) {
      const next = branch.next.get(ingredient) ?? { next: new Map() };
      branch.next.set(ingredient, next);
      branch = next;
    }
    return (branch.made ??= made) as T;
  }
}
