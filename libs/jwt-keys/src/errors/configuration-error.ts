import { inspect } from 'node:util';

/**
 * This error stops start-up if an option or a decorator is wrong. Its message lists every problem
 * with its path, and shows no secret.
 */
export class ConfigurationError extends Error {
  /** Logs show the error under this name. */
  override readonly name = 'ConfigurationError';

  constructor(
    /** Lists one message for each problem that was found. */
    readonly faults: readonly string[],
  ) {
    super(`JwtKeysModule cannot start:\n${faults.map((problem) => `  - ${problem}`).join('\n')}`);
  }

  /** @internal Nest's logger would otherwise print each problem a second time, under `faults`. */
  [inspect.custom](): string {
    return this.stack ?? this.message;
  }
}
