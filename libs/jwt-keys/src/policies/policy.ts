import type { Type } from '@nestjs/common';
import type { Awaitable } from '../async/awaitable.js';

/**
 * A policy is an authenticator, a permission, a throttle or a versioning scheme. Pass an instance,
 * or a class for Nest's injector to create.
 */
export type PolicyOf<T> = T | Type<T>;

/** Turns a policy as given into its instance, at start-up. */
export type ResolvePolicy = <T extends object>(policy: PolicyOf<T>) => Promise<T>;

/**
 * Every authenticator, permission, throttle and versioning scheme can have these optional methods.
 */
export interface PolicyHooks {
  /**
   * This method is called once at start-up, when every provider exists. Throw an error if the
   * policy cannot work in this application: start-up then stops and shows the error's message.
   */
  onPolicyInit?(): Awaitable<void>;
}

/**
 * Returns a policy's name for logs, events and the route audit: its `name`, or else the name of its
 * class.
 */
export function nameOf(policy: object): string {
  const { name } = policy as { name?: unknown };
  if (typeof name === 'string' && name !== '') return name;
  const className = policy.constructor?.name;
  return className && className !== 'Object' ? className : 'unnamed policy';
}

/** Sets the name of a generated class, so that messages show that name. */
export function named<T extends Type>(name: string, type: T): T {
  return Object.defineProperty(type, 'name', { value: name });
}
