/**
 * This error stops start-up if an option or a decorator is wrong. Its message lists every problem
 * with its path, and shows no secret.
 */
export class ConfigurationError extends Error {
  /** The name of this error in logs. */
  override readonly name = 'ConfigurationError';

  constructor(
    /** The message of each problem that was found. */
    readonly faults: readonly string[],
  ) {
    super(`JwtKeysModule cannot start:\n${faults.map((problem) => `  - ${problem}`).join('\n')}`);
  }
}
