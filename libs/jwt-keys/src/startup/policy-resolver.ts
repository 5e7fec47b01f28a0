import { Injectable, type Type } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { nameOf, type PolicyHooks, type PolicyOf, type ResolvePolicy } from '../policies/policy.js';
import { messageOf } from '../reporting/log-text.js';
import type { NestModuleNode } from '../third-party/nest-components.js';
import {
  createInFirstModule,
  declaresRequestScope,
  providersOf,
} from '../third-party/nest-providers.js';
import { isRecord } from '../type-guards.js';

const NOT_SINGLETON =
  'it is request-scoped, or injects a request-scoped provider. It must be a singleton.';

/** Gets policies from Nest's injector. A class has one instance in an application. */
@Injectable()
export class PolicyResolver {
  // The keys are weak, because `PermissionService` may be given a new rule on each call.
  readonly #instances = new WeakMap<object, Promise<object>>();

  constructor(private readonly modules: ModulesContainer) {}

  /** Returns a resolver that looks in the route's module first. */
  within(routeModule?: NestModuleNode): ResolvePolicy {
    return async <T extends object>(policy: PolicyOf<T>): Promise<T> => {
      if (typeof policy === 'function') this.checkUnambiguous(policy as Type);
      return this.instanceOf(policy, routeModule);
    };
  }

  /**
   * Resolves a class without checking that only one module provides it: the first module wins. Call
   * it directly for a class that is not a route's policy, such as `users`.
   */
  async instanceOf<T extends object>(
    policy: PolicyOf<T>,
    routeModule?: NestModuleNode,
  ): Promise<T> {
    if (!isRecord(policy) && typeof policy !== 'function') {
      const type = Array.isArray(policy) ? 'an array' : policy === null ? 'null' : typeof policy;
      const found = policy === undefined ? 'undefined, which a circular import can cause' : type;
      throw new TypeError(`a policy must be a class or an instance, but this is ${found}.`);
    }
    if (!this.#instances.has(policy)) {
      this.#instances.set(policy, this.initialize(policy, routeModule));
    }
    return (await this.#instances.get(policy)) as T;
  }

  /**
   * Throws if two modules provide different instances. Otherwise one module's instance, which may
   * be less strict, would decide for the routes of the other module.
   */
  private checkUnambiguous(type: Type): void {
    const owners = providersOf(this.modules.values(), type);
    if (new Set(owners.map(({ instance }) => instance)).size < 2) return;
    throw new Error(
      `${nameOf(type)} cannot be used: ${owners.map(({ moduleName }) => moduleName).join(' and ')} each ` +
        'provide their own. List it in one module, or give each route the instance that it needs.',
    );
  }

  private async initialize(
    policy: object,
    routeModule: NestModuleNode | undefined,
  ): Promise<object> {
    try {
      const instance =
        typeof policy === 'function' ? await this.get(policy as Type, routeModule) : policy;
      await (instance as PolicyHooks).onPolicyInit?.();
      return instance;
    } catch (error) {
      throw new Error(`${nameOf(policy)} cannot be used: ${messageOf(error)}`, { cause: error });
    }
  }

  private async get(type: Type, routeModule: NestModuleNode | undefined): Promise<object> {
    const modules = [...(routeModule ? [routeModule] : []), ...this.modules.values()];
    const [provider] = providersOf(modules, type);
    if (provider === undefined) return this.create(type, modules);
    if (provider.isRequestScoped) throw new Error(NOT_SINGLETON);
    return provider.isTransient ? this.create(type, modules) : (provider.instance as object);
  }

  /** Creates a class that is transient, or that no module provides. */
  private async create(type: Type, modules: NestModuleNode[]): Promise<object> {
    if (type.prototype === undefined) throw new Error('it is a function, not a class.');
    if (type.length > 0 && Reflect.getMetadata('design:paramtypes', type) === undefined) {
      throw new Error(
        'its constructor takes arguments. Give it @Injectable(), or pass an instance.',
      );
    }
    if (declaresRequestScope(type)) throw new Error(NOT_SINGLETON);
    return createInFirstModule(modules, type);
  }
}
