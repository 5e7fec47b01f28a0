/**
 * You can return either a value or a promise of it. Returning the plain value keeps a request
 * synchronous.
 */
export type Awaitable<T> = T | PromiseLike<T>;

/**
 * Checks whether any value is a promise. On the request path, write `'then' in value` inline for
 * the library's own objects. That is faster, because V8 can optimize a check that sees only one
 * object shape.
 */
export function isPromiseLike<T>(value: Awaitable<T>): value is PromiseLike<T> {
  // Most values are `true` or `undefined`, and looking up `then` on every type of value is slow.
  if (typeof value !== 'object' && typeof value !== 'function') return false;
  return typeof (value as PromiseLike<T> | null)?.then === 'function';
}

/**
 * Passes `value` to `next`. Unlike `await`, it does so synchronously if `value` is not a promise.
 */
export function andThen<T, R>(value: Awaitable<T>, next: (value: T) => Awaitable<R>): Awaitable<R> {
  return isPromiseLike(value) ? Promise.resolve(value).then(next) : next(value);
}

/**
 * Maps items with a function that may be async. It returns a promise only if one of the results is
 * a promise.
 */
export function mapAll<T, R>(items: readonly T[], map: (item: T) => Awaitable<R>): Awaitable<R[]> {
  const results: R[] = [];
  const from = (start: number): Awaitable<R[]> => {
    for (let index = start; index < items.length; index++) {
      const result = map(items[index] as T);
      // The items run one at a time, so that a later error cannot leave an earlier promise
      // unhandled.
      if (isPromiseLike(result)) {
        return andThen(result, (value) => {
          results.push(value);
          return from(index + 1);
        });
      }
      results.push(result);
    }
    return results;
  };
  return from(0);
}
