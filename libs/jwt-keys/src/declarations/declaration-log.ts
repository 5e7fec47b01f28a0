import type { Type } from '@nestjs/common';

const DECORATOR_NAMES = {
  authentication: 'Authentication',
  permissions: 'Permissions',
  throttles: 'Throttle',
  skippedThrottles: 'SkipThrottle',
  namedThrottles: 'Throttle',
  public: 'Public',
  optionalAuth: 'OptionalAuth',
  roles: 'Roles',
  skipAlwaysRequire: 'SkipAlwaysRequire',
  throttleScope: 'ThrottleScope',
  versioning: 'VersionScheme',
  reshapes: 'VersionedResponse',
};

/** The policy that a decorator sets. All parameter decorators share one kind. */
type DeclarationKind = keyof typeof DECORATOR_NAMES | 'parameters';

/** One use of one of the library's decorators. */
export interface Declaration {
  readonly kind: DeclarationKind;
  readonly values: readonly unknown[];
  /** The class whose source code contains the decorator. */
  readonly owner: Type;
  /** The decorated method, or `'constructor'`. It is absent for a decorator on the class. */
  readonly member: string | symbol | undefined;
  readonly isStatic: boolean;
}

// The references are weak, so that the log keeps no class alive after a hot reload.
const owners = new Set<WeakRef<Type>>();
const byOwner = new WeakMap<Type, Declaration[]>();

/** Records a use of a decorator, so that start-up can report the uses that no route enforces. */
export function logDeclaration(declaration: Declaration): void {
  const { owner } = declaration;
  if (!byOwner.has(owner)) owners.add(new WeakRef(owner));
  byOwner.set(owner, [declaration, ...declarationsIn(owner)]);
}

/** The decorators in one class, without the decorators of its base classes. */
export function declarationsIn(owner: Type): readonly Declaration[] {
  return byOwner.get(owner) ?? [];
}

/** Every class in this process that uses a decorator, whichever application it belongs to. */
export function decoratedClasses(): Type[] {
  for (const reference of owners) if (!reference.deref()) owners.delete(reference);
  return [...owners].flatMap((reference) => reference.deref() ?? []);
}

/** The decorator as a user writes it, such as `@Permissions`. */
export function decoratorOf({ kind, values }: Pick<Declaration, 'kind' | 'values'>): string {
  if (kind === 'parameters') return `@${String(values[0])}`;
  return kind === 'throttles' && values.length === 0
    ? '@SkipThrottle'
    : `@${DECORATOR_NAMES[kind]}`;
}
