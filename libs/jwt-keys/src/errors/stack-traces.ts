// An error does not know which application made it, so one application with `debug` on keeps the
// stack traces of the whole process.
const debuggers = new Set<object>();

/** Gives every rejection a stack trace, until `stopKeepingStackTraces` is called for `owner`. */
export function keepStackTraces(owner: object): void {
  debuggers.add(owner);
}

export function stopKeepingStackTraces(owner: object): void {
  debuggers.delete(owner);
}

/**
 * Makes new errors capture no stack trace, and returns the limit for `resumeStackTraces`. It does
 * nothing if `debug` is on, or if `Error.stackTraceLimit` is frozen or was removed.
 */
export function pauseStackTraces(): number | undefined {
  const limit: unknown = Error.stackTraceLimit;
  if (debuggers.size > 0 || typeof limit !== 'number') return undefined;
  return Reflect.set(Error, 'stackTraceLimit', 0) ? limit : undefined;
}

export function resumeStackTraces(limit: number | undefined): void {
  if (limit !== undefined) Error.stackTraceLimit = limit;
}
