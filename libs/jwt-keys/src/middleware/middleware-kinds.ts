import type { Route } from '../pipeline/route.js';
import { isExpressRouter } from '../third-party/platform-mounts.js';

/** What the library knows about a function that `PipelineMiddleware.create` has returned. */
export interface Gate {
  readonly name: string;
  /** The compiled policies. They are absent until start-up has checked them. */
  route?: Route;
}

/** The gate of each function that `PipelineMiddleware.create` has returned. */
export const GATES = new WeakMap<object, Gate>();

export function gateOf(handler: unknown): Gate | undefined {
  return typeof handler === 'function' ? GATES.get(handler) : undefined;
}

/** The function names of well-known middleware that serves nothing and checks no credentials. */
const ORDINARY = new Set([
  'jsonParser',
  'urlencodedParser',
  'rawParser',
  'textParser',
  'multerMiddleware',
  'cookieParser',
  'corsMiddleware',
  'helmetMiddleware',
  'compression',
  'session',
  'logger',
]);

/**
 * Sorts middleware by what it does. A `router` and `files` serve paths of their own. A function of
 * the kind `unknown` may serve them, guard them, or do neither.
 */
export function kindOf(handler: unknown): 'gate' | 'router' | 'files' | 'ordinary' | 'unknown' {
  if (typeof handler !== 'function') return 'unknown';
  if (GATES.has(handler)) return 'gate';
  if (isExpressRouter(handler)) return 'router';
  if (handler.name === 'serveStatic') return 'files';
  const isErrorHandler = handler.length === 4 && !('use' in Object(handler.prototype));
  return isErrorHandler || ORDINARY.has(handler.name) ? 'ordinary' : 'unknown';
}

/** The name under which the audit and warnings show a function. */
export function labelOf(handler: unknown): string {
  const kind = kindOf(handler);
  if (kind === 'router' || kind === 'files') return kind === 'files' ? 'static files' : kind;
  return (typeof handler === 'function' && handler.name.replace(/^bound /, '')) || 'anonymous';
}
