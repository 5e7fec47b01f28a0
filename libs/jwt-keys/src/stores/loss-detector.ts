import { events } from '../reporting/events.js';
import { logger } from '../reporting/logger.js';

/**
 * Notices that a server has lost its records. Every read also returns a marker: a random value that
 * is stored beside the records and never changed. If a marker that this process has seen is gone,
 * or another replica has replaced it, the records around it are gone too.
 */
export class LossDetector {
  /** The names of the markers that have been seen since the latest loss. */
  readonly #names = new Set<string>();
  /** This holds every value that has been seen, because responses can arrive out of order. */
  readonly #values = new Set<string>();

  constructor(
    private readonly server: string,
    private readonly likelyCauses: string,
  ) {}

  observe(name: string, value: string | null): void {
    if (value !== null && this.#values.has(value)) return;
    if (this.#names.has(name)) {
      // One loss removes many markers, but it should be reported only once.
      this.#names.clear();
      this.report();
    }
    if (value === null) return;
    this.#names.add(name);
    this.#values.add(value);
  }

  private report(): void {
    const reason =
      `${this.server} has lost its records, as after ${this.likelyCauses}. Revoked tokens are ` +
      'accepted again until they expire. Restore the data, or withdraw the keys that signed them.';
    logger.error(reason);
    // The store stays in use, so the outage ends at once. Otherwise a gauge would keep showing it.
    events.outage.publish({ service: 'store', state: 'down', name: 'data-loss', reason });
    events.outage.publish({ service: 'store', state: 'up', name: 'data-loss' });
  }
}
