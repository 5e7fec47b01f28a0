/** Whether a value is an object, and is not `null` or an array. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Whether a value is an object literal, and not an instance of a class such as `Map`. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (!isRecord(value)) return false;
  const prototype = Reflect.getPrototypeOf(value);
  // `Object.prototype` is not compared, because Jest runs tests with another copy of it.
  return prototype === null || Reflect.getPrototypeOf(prototype) === null;
}

/** Whether a value is a string with at least one character. */
export function isNonEmptyString(value: unknown): value is string {
  return typeof value === 'string' && value !== '';
}

export function hasMethod(value: object, method: string): boolean {
  return typeof (value as Record<string, unknown>)[method] === 'function';
}
