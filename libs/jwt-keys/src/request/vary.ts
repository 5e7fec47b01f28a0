import type { RequestState } from './request-state.js';

/**
 * Adds header names to `Vary` without duplicates, and keeps what CORS or other code has put there.
 */
export function varyBy(request: RequestState, names: string): void {
  const existing = request.response?.getHeader('vary');
  if (existing === undefined) return request.setHeader('vary', names);
  const listed = String(existing).toLowerCase().split(/ *, */);
  if (listed.includes('*')) return;
  for (const name of names.split(/ *, */)) {
    if (!listed.includes(name.toLowerCase())) request.appendHeader('vary', name);
  }
}
