import type { ThrottlerMetadata } from '../third-party/nest-throttler.js';
import { isNamedLimits, type LimitFields, NamedLimit } from '../throttling/limit-fields.js';
import type { ThrottleRule } from '../throttling/throttle.js';

/** What the decorators of one handler or class, or the module's options, say about throttles. */
export interface ThrottleLevel<Source> {
  readonly source: Source;
  /** An empty list stands for `@SkipThrottle()`. */
  readonly throttles: readonly (ThrottleRule | NamedLimit)[] | undefined;
  readonly skips: readonly Readonly<Record<string, boolean>>[];
  /** What the decorators of @nestjs/throttler itself say. The module's level has none. */
  readonly imported: ThrottlerMetadata | undefined;
}

/** The throttles of one route, with the problems that were found in its decorators. */
export interface RouteThrottles<Source> {
  readonly value: readonly (ThrottleRule | NamedLimit)[];
  /** The nearest level that decided anything. It is `undefined` if no level did. */
  readonly source: Source | undefined;
  readonly errors: readonly string[];
  readonly warnings: readonly string[];
}

/**
 * Chooses a route's throttles. `levels` lists the nearest level first and the module last, and
 * `named` is the `namedThrottles` option.
 */
export function routeThrottles<Source>(
  levels: readonly ThrottleLevel<Source>[],
  named: readonly NamedLimit[] | undefined,
): RouteThrottles<Source> {
  return named === undefined ? nearestThrottles(levels) : mergedThrottles(levels, named);
}

/** Without `namedThrottles`, the nearest `@Throttle` replaces everything. */
function nearestThrottles<Source>(
  levels: readonly ThrottleLevel<Source>[],
): RouteThrottles<Source> {
  const [nearest, ...outer] = levels.filter(({ throttles }) => throttles !== undefined);
  const value = nearest?.throttles ?? [];
  const skipped = outer.findIndex(({ throttles }) => throttles?.length === 0);
  const replaced = value.length === 0 ? [] : outer.slice(0, skipped === -1 ? undefined : skipped);
  const kept = nearest ? limitNamesOf(nearest) : [];
  const dropped = replaced.flatMap(limitNamesOf).filter((name) => !kept.includes(name));
  const errors = levels.some(({ skips }) => skips.length > 0)
    ? [
        '@SkipThrottle with names needs the `namedThrottles` option, as in ' +
          '`namedThrottles: { default: { limit: 100, ttl: 60_000 } }`.',
      ]
    : [];
  const warnings =
    dropped.length > 0
      ? [
          `is not limited by ${quoted(dropped)}, because its @Throttle replaces all other ` +
            'throttles. To keep named limits, define them in the `namedThrottles` option. If you ' +
            "mean to replace them, write them as rates, such as '100/min'.",
        ]
      : [];
  return { value, source: nearest?.source, errors, warnings };
}

/**
 * With `namedThrottles`, each name is changed or skipped by itself, as in @nestjs/throttler. For
 * all other throttles, the nearest level that lists any still replaces the outer levels.
 */
function mergedThrottles<Source>(
  levels: readonly ThrottleLevel<Source>[],
  named: readonly NamedLimit[],
): RouteThrottles<Source> {
  const warnings: string[] = [];
  // A field resolver has no default throttles, so it gets only the limits that it names.
  const isDefault = Boolean(levels.at(-1)?.throttles?.length);
  const limits = named.flatMap((limit) => {
    const { name } = limit;
    const changing = levels.filter((level) => fieldsOf(level, name) !== undefined);
    const skipping = levels.find((level) => skipOf(level, name) !== undefined);
    if (skipping !== undefined && skipOf(skipping, name)) {
      if (changing[0] !== undefined && levels.indexOf(changing[0]) < levels.indexOf(skipping)) {
        warnings.push(
          `has a @Throttle for '${name}' that has no effect, because its controller skips that ` +
            `limit. Add @SkipThrottle({ ${name}: false }).`,
        );
      }
      return [];
    }
    if (!isDefault && skipping === undefined && changing.length === 0) return [];
    // As in @nestjs/throttler, a class's entry for a name hides the entry of its base class.
    const applied = changing.filter(({ source }, index) => source !== changing[index - 1]?.source);
    return [applied.reduceRight((one, level) => one.with(fieldsOf(level, name) ?? {}), limit)];
  });

  const isOther = (rule: unknown): boolean => !isNamedLimits(rule) && !(rule instanceof NamedLimit);
  const others = levels.find(
    ({ throttles }) => throttles?.length === 0 || throttles?.some(isOther),
  );
  const names = named.map(({ name }) => name);
  const unknown = levels
    .flatMap((level) => [...limitNamesOf(level), ...level.skips.flatMap(Object.keys)])
    .filter((name) => !names.includes(name));
  const errors =
    unknown.length > 0
      ? [
          `\`namedThrottles\` has no ${quoted(unknown)}. Add it there, or use ${quoted(names, 'or')}.`,
        ]
      : [];
  const decides = (level: ThrottleLevel<Source>): boolean =>
    level === others ||
    names.some((name) => (fieldsOf(level, name) ?? skipOf(level, name)) !== undefined);
  return {
    value: [...(others?.throttles?.filter(isOther) ?? []), ...limits],
    source: levels.find(decides)?.source,
    errors,
    warnings,
  };
}

function limitsOf({ throttles = [] }: ThrottleLevel<unknown>): Record<string, LimitFields>[] {
  return (throttles as readonly unknown[]).filter(isNamedLimits);
}

function limitNamesOf(level: ThrottleLevel<unknown>): string[] {
  return limitsOf(level).flatMap(Object.keys);
}

function fieldsOf(level: ThrottleLevel<unknown>, name: string): LimitFields | undefined {
  return entryOf([...limitsOf(level), level.imported?.limits ?? {}], name);
}

/** Returns `true` if a level skips the limit, and `false` if it cancels an outer level's skip. */
function skipOf(level: ThrottleLevel<unknown>, name: string): boolean | undefined {
  // An empty list at the module's level is only a default, which a decorator may add to.
  const skipsAll = level.throttles?.length === 0 && level.imported !== undefined;
  return entryOf([...level.skips, level.imported?.skips ?? {}], name) ?? (skipsAll || undefined);
}

function entryOf<T>(records: readonly Readonly<Record<string, T>>[], name: string): T | undefined {
  return records.find((record) => Object.hasOwn(record, name))?.[name];
}

function quoted(names: readonly string[], conjunction = 'and'): string {
  return [...new Set(names)].map((name) => `'${name}'`).join(` ${conjunction} `);
}
