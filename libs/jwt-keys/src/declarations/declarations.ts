import type { Type } from '@nestjs/common';
import { sourceMethodOf } from '../third-party/contract-routers.js';
import { type ThrottlerMetadata, throttlerMetadataOf } from '../third-party/nest-throttler.js';
import { type Declaration, decoratorOf, logDeclaration } from './declaration-log.js';
import type { Declared, Policies, PolicySource, Reshape } from './policies.js';
import { type RouteThrottles, routeThrottles } from './route-throttles.js';

export type { Declared, Policies, PolicySource, Reshape };

interface Level {
  readonly source: PolicySource;
  readonly policies: Partial<Policies>;
}

const DECLARATIONS_KEY = 'nestjs-jwt-keys:policies';

/** Creates a decorator that records one policy on a class or a method. */
export function declare<K extends keyof Policies>(
  kind: K,
  values: Policies[K],
): ClassDecorator & MethodDecorator {
  return (target: object, member?: string | symbol): void => {
    const isClass = typeof target === 'function';
    const owner = (isClass ? target : target.constructor) as Type;
    const isStatic = isClass && member !== undefined;
    if (member === undefined && kind === 'parameters') {
      return logDeclaration({ kind, values, owner, member: 'constructor', isStatic });
    }
    const declaration = { kind, values, owner, member, isStatic };
    if (member !== undefined && !isMethod(target, member)) {
      throw new TypeError(
        `${owner.name}.${String(member)}: ${decoratorOf(declaration)} cannot be enforced on a ` +
          'property or a getter. Put it on a handler method, such as a route or a @ResolveField().',
      );
    }
    logDeclaration(declaration);
    // Decorators run from the bottom up, so this keeps the order in which they are written.
    const declarations = [declaration, ...ownDeclarations(target, member)];
    if (member === undefined) return Reflect.defineMetadata(DECLARATIONS_KEY, declarations, target);
    // The copy under the method's name survives a decorator that wraps the method. The copy on the
    // function survives a mixin that copies the method to another class.
    Reflect.defineMetadata(DECLARATIONS_KEY, declarations, target, member);
    Reflect.defineMetadata(DECLARATIONS_KEY, declarations, Reflect.get(target, member) as object);
  };
}

function isMethod(target: object, member: string | symbol): boolean {
  try {
    // A decorator that binds methods turns them into getters, which still return the function.
    return typeof Reflect.get(target, member) === 'function';
  } catch {
    return false;
  }
}

function ownDeclarations(target: object, method?: string | symbol): Declaration[] {
  if (method === undefined) {
    return (Reflect.getOwnMetadata(DECLARATIONS_KEY, target) ?? []) as Declaration[];
  }
  // The method may be missing, because a gateway's handshake has policies even if the gateway has
  // no `handleConnection`.
  const body = Reflect.get(target, method) as object | undefined;
  const declarations: unknown =
    Reflect.getOwnMetadata(DECLARATIONS_KEY, target, method) ??
    (body && Reflect.getOwnMetadata(DECLARATIONS_KEY, body));
  return (declarations ?? []) as Declaration[];
}

/** The decorators on a method of a class, which may have inherited the method. */
export function declarationsOn(type: Type, method: string): Declaration[] {
  const owner = ownerOf(type, method);
  const source = sourceMethodOf(owner, method);
  return [...new Set([...ownDeclarations(owner, source), ...ownDeclarations(owner, method)])];
}

function policiesOf(declarations: readonly Declaration[]): Partial<Policies> {
  const policies: Partial<Record<keyof Policies, readonly unknown[]>> = {};
  for (const { kind, values } of declarations) {
    policies[kind] = [...(policies[kind] ?? []), ...values];
  }
  return policies as Partial<Policies>;
}

function ownerOf(type: Type, method: string): object {
  const owner = classAndBases(type).find((candidate) =>
    Object.hasOwn(candidate.prototype as object, method),
  );
  return (owner ?? type).prototype as object;
}

/**
 * The policies of one handler. They come from the handler's decorators, then from its controller
 * and the controller's base classes, and then from the module's options.
 */
export class Declarations {
  /** An error message for each pair of decorators that contradict each other. */
  readonly errors: string[] = [];
  /** The decorators on the handler itself. */
  readonly onHandler: readonly Declaration[];
  /** The decorators on an overridden method that do not apply to the override. */
  readonly lostByOverride: string[] = [];
  /** The decorators from @nestjs/throttler, on the handler and then on each class. */
  readonly imported: readonly ThrottlerMetadata[];
  readonly throttles: RouteThrottles<PolicySource>;
  readonly #levels: Level[];

  constructor(controller: Type, method: string, defaults: Partial<Policies>) {
    this.onHandler = declarationsOn(controller, method);
    this.#levels = [
      this.level('handler', this.onHandler),
      ...classAndBases(controller).map((type) => this.level('controller', ownDeclarations(type))),
      { source: 'module', policies: defaults },
    ];
    const [own = {}, ...overridden] = classAndBases(controller)
      .filter((type) => Object.hasOwn(type.prototype as object, method))
      .map((type) => policiesOf(declarationsOn(type, method)));
    this.keepOverriddenRules(own, overridden);
    this.keepOverriddenRoles(own, overridden);
    this.recordOverridden(own, overridden);
    const handler = Reflect.get(controller.prototype as object, method) as object | undefined;
    this.imported = [handler, ...classAndBases(controller)].map(throttlerMetadataOf);
    const levels = this.#levels.map(({ source, policies }, index) => {
      const { throttles, skippedThrottles: skips = [] } = policies;
      return { source, throttles, skips, imported: this.imported[index] };
    });
    this.throttles = routeThrottles(levels, defaults.namedThrottles);
    this.errors.push(...this.throttles.errors);
  }

  /**
   * Returns the setting of a policy that is nearest to the handler. Permissions include `@Roles`,
   * and throttles include `namedThrottles`.
   */
  get<K extends keyof Policies>(kind: K): Declared<Policies[K]> {
    if (kind === 'throttles') {
      const { value, source = 'module' } = this.throttles;
      return { value: value as Policies[K], source };
    }
    if (kind !== 'permissions') return this.nearest(kind);
    const { value, source } = this.nearest('permissions');
    const levels = levelsUntilOpened(this.#levels);
    const roles = levels.flatMap(({ policies }) => policies.roles ?? []).reverse();
    const nearest = levels.find(({ policies }) => policies.roles ?? policies.permissions);
    const rules: Policies['permissions'] = [...value, ...roles];
    return { value: rules as Policies[K], source: nearest?.source ?? source };
  }

  /** Returns only what the nearest decorator of this kind, or else the module, has set. */
  nearest<K extends keyof Policies>(kind: K): Declared<Policies[K]> {
    const levels = kind === 'authentication' ? this.levelsForAuthentication() : this.#levels;
    for (const { source, policies } of levels) {
      const value = policies[kind] ?? (isSwitchedOff(kind, policies) ? [] : undefined);
      if (value !== undefined) return { value: value as Policies[K], source };
    }
    return { value: [] as never, source: 'module' };
  }

  /** Whether `@OptionalAuth()` applies, so that wrong credentials make a request anonymous. */
  get isAuthOptional(): boolean {
    return this.nearest('optionalAuth').value.length > 0;
  }

  /** The permissions and roles of the controller, if the handler may have replaced them. */
  replacedPermissions(): Policies['permissions'] {
    if (this.nearest('permissions').source !== 'handler') return [];
    const levels = levelsUntilOpened(this.#levels.filter(({ source }) => source === 'controller'));
    const { policies } = levels.find((level) => level.policies.permissions) ?? {};
    const roles = levels.flatMap((level) => level.policies.roles ?? []);
    return [...(policies?.permissions ?? []), ...roles];
  }

  /**
   * A method that overrides another and sets no permissions keeps the permissions of the overridden
   * method.
   */
  private keepOverriddenRules(own: Partial<Policies>, overridden: Partial<Policies>[]): void {
    if (own.permissions || isOpened(own)) return;
    const rules = overridden.find((one) => one.permissions ?? isOpened(one))?.permissions;
    if (!rules?.length) return;
    const { policies } = this.#levels[0] as Level;
    policies.permissions = [...new Set([...this.nearest('permissions').value, ...rules])];
  }

  /** A method that overrides another and has no `@Roles` keeps those of the overridden method. */
  private keepOverriddenRoles(own: Partial<Policies>, overridden: Partial<Policies>[]): void {
    const roles = [own, ...overridden].find((one) => one.roles ?? isOpened(one))?.roles;
    if (roles) (this.#levels[0] as Level).policies.roles = roles;
  }

  /** Records which decorators of an overridden method are lost, and keeps its `@CheckObject()`. */
  private recordOverridden(own: Partial<Policies>, overridden: Partial<Policies>[]): void {
    for (const kind of ['authentication', 'throttles', 'throttleScope'] as const) {
      const values = overridden.find((candidate) => candidate[kind])?.[kind];
      const isReplaced = own[kind] ?? (kind === 'authentication' ? own.public : undefined);
      if (values?.length && !isReplaced) this.lostByOverride.push(decoratorOf({ kind, values }));
    }
    // Nest fills in the parameters of the overridden method, so the override still gets `check`.
    if (
      !own.parameters &&
      overridden.some((candidate) => candidate.parameters?.includes('CheckObject'))
    ) {
      (this.#levels[0] as Level).policies.parameters = ['CheckObject'];
    }
  }

  /**
   * Ignores the `@Public()` of a controller if a nearer level has rules or `@OptionalAuth()`.
   * Otherwise no user would be authenticated, and those rules would deny every request.
   */
  private levelsForAuthentication(): Level[] {
    const nearestWithRules = this.#levels.findIndex(
      ({ policies }) => hasRules(policies) || policies.optionalAuth,
    );
    if (nearestWithRules === -1) return this.#levels;
    return this.#levels.filter(
      ({ policies }, index) => index < nearestWithRules || !policies.public,
    );
  }

  private level(source: PolicySource, declarations: readonly Declaration[]): Level {
    const policies: Partial<Record<keyof Policies, readonly unknown[]>> = {};
    for (const { kind, values } of declarations) {
      const earlier = policies[kind];
      if (earlier && (earlier.length === 0) !== (values.length === 0)) {
        this.errors.push(`its ${source} both sets ${kind} and turns them off. Keep one.`);
      }
      policies[kind] = [...(earlier ?? []), ...values];
    }
    if (policies.public && (policies.permissions?.length || policies.authentication?.length)) {
      this.errors.push(
        `its ${source} has @Public() beside @Permissions or @Authentication. Keep one.`,
      );
    }
    const openers = (['public', 'optionalAuth'] as const).filter((kind) => policies[kind]);
    if (openers.length > 0 && (policies.roles || openers.length > 1)) {
      const kinds = policies.roles ? [...openers, 'roles' as const] : openers;
      const names = kinds.map((kind) => decoratorOf({ kind, values: [] }));
      this.errors.push(`its ${source} has ${names.join(' beside ')}. Keep one.`);
    }
    return { source, policies: policies as Partial<Policies> };
  }
}

/** Whether `@Public()` or `@OptionalAuth()` drops the permissions and roles of outer levels. */
function isOpened(policies: Partial<Policies>): boolean {
  return policies.public !== undefined || policies.optionalAuth !== undefined;
}

function hasRules({ permissions, roles }: Partial<Policies>): boolean {
  return Boolean(permissions?.length) || roles !== undefined;
}

/** Whether other decorators of a level cancel what outer levels have set for this kind of policy. */
function isSwitchedOff(kind: keyof Policies, policies: Partial<Policies>): boolean {
  if (kind === 'authentication') return policies.public !== undefined;
  if (kind === 'permissions' || kind === 'roles') return isOpened(policies);
  return kind === 'optionalAuth' && (policies.public !== undefined || hasRules(policies));
}

/** The levels from the nearest one up to and including the first that opens the route. */
function levelsUntilOpened(levels: readonly Level[]): readonly Level[] {
  const index = levels.findIndex(({ policies }) => isOpened(policies));
  return index === -1 ? levels : levels.slice(0, index + 1);
}

/** A class and its base classes, nearest first. */
export function classAndBases(type: Type): Type[] {
  const base = Object.getPrototypeOf(type) as Type | null;
  return base?.prototype === undefined ? [type] : [type, ...classAndBases(base)];
}
