import type { OptionReader } from '../options/option-reader.js';
import type { PolicyOf } from '../policies/policy.js';
import { HTTP_TOKEN } from '../request/auth-request.js';
import { isRecord } from '../type-guards.js';
import { SCHEME_NAMES, type SchemeName, type VersioningScheme } from './schemes.js';

/**
 * Sets the headers that responses in a deprecated version carry. A date is a `Date` or an ISO 8601
 * string.
 */
export interface Deprecation {
  /** Says when the version was, or will be, deprecated. It is sent in the `Deprecation` header. */
  since: Date | string;
  /**
   * Says when the version is expected to stop working. It is sent in the `Sunset` header. The
   * library keeps serving the version after this date.
   */
  sunset?: Date | string;
  /** Gives the URL of a page about the deprecation. It is sent in the `Link` header. */
  link?: string;
}

/** These options say how a request names its API version, and which versions exist. */
export interface VersioningOptions {
  /**
   * Says where the version is read from, with the name of a built-in scheme or with your own
   * scheme.
   */
  scheme: SchemeName | PolicyOf<VersioningScheme>;
  /**
   * A request that names no version gets this version. It is always allowed. There is no default
   * version unless you set this.
   */
  default?: string;
  /**
   * Lists the versions that requests may use. By default, any version is allowed. The `path` scheme
   * requires this option.
   */
  allowed?: readonly string[];
  /**
   * Names the query parameter, media type parameter or header that holds the version. The default
   * is `'version'`.
   */
  param?: string;
  /**
   * Lists the deprecated versions, each with the dates and the link that its responses carry. There
   * are none by default.
   */
  deprecated?: Readonly<Record<string, Deprecation>>;
}

export type HeaderList = readonly (readonly [name: string, value: string])[];

/** The validated form of the `versioning` option, or of a controller's `@VersionScheme`. */
export class VersioningSettings {
  readonly scheme: VersioningOptions['scheme'];
  readonly default: string | undefined;
  /** The allowed versions, including the default version. */
  readonly allowed: readonly string[] | undefined;
  readonly param: string;
  readonly deprecated = new Map<string, HeaderList>();
  /** The options as the user wrote them. A controller's `@VersionScheme` is merged into these. */
  readonly given: object;

  constructor(versioning: OptionReader, given: unknown) {
    this.given = isRecord(given) ? given : {};
    const expected = `one of ${SCHEME_NAMES.map((name) => `'${name}'`).join(', ')}, or a scheme of your own`;
    this.scheme = versioning.checked('scheme', expected, isScheme) ?? 'query';
    if (versioning.value('scheme') === undefined) {
      versioning.addError('scheme', `must be ${expected}.`);
    }
    this.default = versioning.string('default');
    const allowed = versioning.strings('allowed');
    this.allowed = allowed && [...new Set([...allowed, ...(this.default ? [this.default] : [])])];
    this.param = versioning.string('param') ?? 'version';
    if (!HTTP_TOKEN.test(this.param)) versioning.addError('param', 'must be a single word.');
    if (this.allowed?.length === 0) {
      versioning.addError('allowed', 'must name at least one version.');
    }
    if (this.scheme === 'path') this.checkPathVersions(versioning);
    this.readDeprecated(versioning);
  }

  private checkPathVersions(versioning: OptionReader): void {
    if (this.allowed === undefined) {
      versioning.addError('allowed', "is required by the path scheme, as in `allowed: ['v1']`.");
    } else if (!this.allowed.every((version) => /^\w[\w.~-]*$/.test(version))) {
      versioning.addError('allowed', "must be path segments, such as 'v1' or '2026-12-01'.");
    }
  }

  private readDeprecated(versioning: OptionReader): void {
    const given = versioning.value('deprecated');
    const deprecated = versioning.section('deprecated');
    for (const version of Object.keys(isRecord(given) ? given : {})) {
      this.deprecated.set(version, deprecationHeaders(deprecated.section(version)));
      if (this.allowed?.includes(version) === false) {
        deprecated.addError(version, 'is not an allowed version.');
      }
    }
  }
}

function isScheme(value: unknown): boolean {
  return (
    SCHEME_NAMES.includes(value as SchemeName) || isRecord(value) || typeof value === 'function'
  );
}

function deprecationHeaders(entry: OptionReader): HeaderList {
  const [since, sunset] = [entry.parsed('since', parseDate), entry.parsed('sunset', parseDate)];
  const isLink = (value: unknown): boolean =>
    typeof value === 'string' && /^[!#-;=?-~]+$/.test(value);
  const link = entry.checked<string>('link', 'a URL, in ASCII and without spaces', isLink);
  if (entry.value('since') === undefined) {
    entry.addError('since', "is required. Give a date, such as '2026-12-01'.");
  }
  if (since && sunset && sunset < since) entry.addError('sunset', 'must not be before `since`.');
  const headers = {
    deprecation: since && `@${Math.floor(since.getTime() / 1000)}`,
    sunset: sunset?.toUTCString(),
    link: link && `<${link}>; rel="deprecation"`,
  };
  return Object.entries(headers).filter((header): header is [string, string] => Boolean(header[1]));
}

function parseDate(value: unknown): Date {
  const isIso = typeof value === 'string' && /^\d{4}-\d\d-\d\d(T.*(Z|[+-]\d\d:\d\d))?$/.test(value);
  const date = new Date(isIso || value instanceof Date ? value : NaN);
  // `Date` would read the 30th of February as a day in March.
  const day = isIso ? value.slice(0, 10) : undefined;
  const exists = day === undefined || new Date(day).toJSON()?.startsWith(day);
  if (exists && !Number.isNaN(date.getTime())) return date;
  throw new TypeError(
    "must be a Date, or a string such as '2026-12-01' or '2026-12-01T09:00:00Z'.",
  );
}
