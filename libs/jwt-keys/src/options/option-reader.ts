import { ConfigurationError } from '../errors/configuration-error.js';
import { messageOf } from '../reporting/log-text.js';
import { parseDuration } from '../time/duration.js';
import { isNonEmptyString, isRecord } from '../type-guards.js';
import { nearestName } from './nearest-name.js';

const MOST_NAMES_LISTED = 8;

/**
 * Reads and validates one object of options. For a bad value, it records an error and the default
 * is used, so that one message can list every error. Errors never quote a value, because any value
 * may be a misplaced secret.
 */
export class OptionReader {
  readonly #values: Record<string, unknown>;
  readonly #known = new Set<string>();
  #hints: Readonly<Record<string, string>> = {};
  readonly #sections: OptionReader[] = [];

  constructor(
    values: unknown,
    readonly path = '',
    private readonly errors: string[] = [],
  ) {
    this.#values = isRecord(values) ? values : {};
    if (values !== undefined && !isRecord(values)) this.addError('', 'must be an object.');
  }

  /** Records an error for the option `name`. Pass `''` for an error about the whole object. */
  addError(name: string, message: string): void {
    this.errors.push(`${this.pathOf(name) || 'options'}: ${message}`);
  }

  /**
   * Checks whether the option is present, even as `undefined` from an unset environment variable.
   */
  has(name: string): boolean {
    return name in this.#values;
  }

  value(name: string): unknown {
    this.#known.add(name);
    return this.#values[name];
  }

  /**
   * Returns the option as converted by `parse`. If `parse` throws, its message is recorded as an
   * error.
   */
  parsed<T>(name: string, parse: (value: unknown) => T): T | undefined {
    const value = this.value(name);
    if (value === undefined) return undefined;
    try {
      return parse(value);
    } catch (error) {
      this.addError(name, messageOf(error));
      return undefined;
    }
  }

  /**
   * Returns the option if `accepts` returns true. Otherwise it records the error "must be
   * `expected`".
   */
  checked<T>(name: string, expected: string, accepts: (value: unknown) => boolean): T | undefined {
    return this.parsed(name, (value) => {
      if (!accepts(value)) throw new TypeError(`must be ${expected}.`);
      return value as T;
    });
  }

  boolean(name: string): boolean | undefined {
    return this.checked(name, 'true or false', (value) => typeof value === 'boolean');
  }

  string(name: string): string | undefined {
    return this.checked(name, 'a string that is not empty', isNonEmptyString);
  }

  /** Reads a string or an array of strings, and returns an array. */
  strings(name: string): readonly string[] | undefined {
    const value = this.checked<string | string[]>(
      name,
      'a string or an array of strings',
      (given) => (Array.isArray(given) ? given.every(isNonEmptyString) : isNonEmptyString(given)),
    );
    return value === undefined ? undefined : [value].flat();
  }

  integer(name: string, min: number): number | undefined {
    const accepts = (value: unknown): boolean =>
      Number.isSafeInteger(value) && Number(value) >= min;
    return this.checked(name, `a whole number of at least ${min}`, accepts);
  }

  oneOf<const T>(name: string, choices: readonly T[]): T | undefined {
    const names = choices.map((choice) =>
      typeof choice === 'string' ? `'${choice}'` : String(choice),
    );
    return this.checked(name, `one of ${names.join(', ')}`, (value) =>
      choices.includes(value as T),
    );
  }

  callback<T>(name: string): T | undefined {
    return this.checked(name, 'a function', (value) => typeof value === 'function');
  }

  list(name: string): readonly unknown[] | undefined {
    return this.checked(name, 'an array', Array.isArray);
  }

  /** Reads a duration of at least `min` seconds, and returns it in seconds. */
  duration(name: string, min = 1): number | undefined {
    return this.parsed(name, (value) => {
      const seconds = parseDuration(value);
      if (seconds < min) throw new RangeError(`must be at least ${min} s.`);
      return seconds;
    });
  }

  /**
   * Returns a reader for the nested object `name`. Pass `values` to read another object under that
   * path, such as an array item.
   */
  section(name: string, values: unknown = this.value(name)): OptionReader {
    const section = new OptionReader(values, this.pathOf(name), this.errors);
    this.#sections.push(section);
    return section;
  }

  /**
   * Reads an option that is `true`, `false` or an object of options. Returns a reader if the
   * feature is on.
   */
  feature(name: string, byDefault = false): OptionReader | undefined {
    const value = this.value(name) ?? byDefault;
    if (value === false) return undefined;
    if (value !== true && !isRecord(value)) {
      this.addError(name, 'must be true, false or an object.');
    }
    return this.section(name, isRecord(value) ? value : {});
  }

  /** Sets the advice for unknown option names, such as the names that another library uses. */
  suggest(hints: Readonly<Record<string, string>>): void {
    this.#hints = hints;
  }

  /**
   * Throws one `ConfigurationError` with all recorded errors. An option that nothing has read is an
   * error too.
   */
  finish(): void {
    this.addUnknownOptionErrors();
    if (this.errors.length > 0) throw new ConfigurationError(this.errors);
  }

  private addUnknownOptionErrors(): void {
    for (const name of Object.keys(this.#values)) {
      if (this.#known.has(name)) continue;
      this.addError(name, `is not an option. ${this.adviceFor(name)}`);
    }
    for (const section of this.#sections) section.addUnknownOptionErrors();
  }

  private adviceFor(unknown: string): string {
    if (Object.hasOwn(this.#hints, unknown)) return `Write ${this.#hints[unknown]}.`;
    const owner = this.#sections.find((section) => section.#known.has(unknown));
    if (owner !== undefined) return `Did you mean \`${owner.pathOf(unknown)}\`?`;
    const nearest = nearestName(unknown, this.#known);
    if (nearest !== undefined) return `Did you mean \`${nearest}\`?`;
    return this.#known.size <= MOST_NAMES_LISTED
      ? `The options here are ${[...this.#known].join(', ')}.`
      : 'Remove it, or look for its name in docs/options.md.';
  }

  private pathOf(name: string): string {
    return this.path && name ? `${this.path}.${name}` : this.path || name;
  }
}
