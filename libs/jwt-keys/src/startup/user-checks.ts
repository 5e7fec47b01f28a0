import { nameOf } from '../policies/policy.js';
import { hasMethod } from '../type-guards.js';
import type { UserProviderRef } from '../users/user-provider-ref.js';

/** Throws if the instance of the `users` option cannot find users or read their ids. */
export function checkUserProvider(provider: object): void {
  if (!hasMethod(provider, 'findById') && !hasMethod(provider, 'findByClaims')) {
    throw new TypeError(`${nameOf(provider)} has no \`findById\` method, and no \`findByClaims\`.`);
  }
  if (Reflect.get(provider, 'idOf') !== undefined && !hasMethod(provider, 'idOf')) {
    throw new TypeError('`idOf` must be a function, as in `idOf: (user) => user.uid`.');
  }
}

/** Returns an error for each of these options if `users` has only `findByClaims`. */
export function findByIdErrors(users: UserProviderRef, options: readonly string[]): string[] {
  if (!users.configured || users.findsById) return [];
  return options.map(
    (option) =>
      `${option}: needs \`users\` with a \`findById(id)\` method, because it loads a user ` +
      'without having a token to give to `findByClaims`.',
  );
}

/** Throws if the lookup takes the request, because one request would get another's user. */
export function checkCacheable({ findByClaims }: { findByClaims?: unknown }): void {
  if (typeof findByClaims !== 'function' || findByClaims.length < 2) return;
  throw new Error(
    '`findByClaims` takes the request, so `userCache` cannot reuse its result for another ' +
      'request. Remove the second parameter, or leave `userCache` out.',
  );
}
