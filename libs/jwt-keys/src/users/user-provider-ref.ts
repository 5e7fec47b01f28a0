import { andThen, type Awaitable } from '../async/awaitable.js';
import { hasMethod } from '../type-guards.js';
import type { IncomingRequest } from './incoming-request.js';
import {
  type AnyUser,
  type AuthUser,
  idOf,
  idRegistrar,
  type UserId,
  type UserProvider,
  type VerifiedClaims,
} from './user.js';

export const NEEDS_FIND_BY_ID = 'it needs `users` with a `findById(id)` method.';

type Found = Awaitable<AuthUser | null | undefined>;

/** The application's provider. The library calls it only through this class. */
export class Users {
  readonly #provider: Partial<UserProvider>;
  readonly #register: ((user: object) => void) | undefined;

  constructor(provider: Partial<UserProvider>) {
    this.#provider = provider;
    this.#register = provider.idOf && idRegistrar((user) => provider.idOf?.(user as AuthUser));
  }

  has(method: 'findById' | 'findByClaims' | 'verifyCredentials'): boolean {
    return typeof this.#provider[method] === 'function';
  }

  findById(id: string): Found {
    if (this.#provider.findById) return this.found(this.#provider.findById(id));
    throw new Error('This call needs `users` with a `findById` method. Add it to your provider.');
  }

  findByClaims(claims: VerifiedClaims, request: IncomingRequest | undefined): Found {
    return this.found(this.#provider.findByClaims?.(claims, request));
  }

  verifyCredentials(login: string, password: string, request: IncomingRequest | undefined): Found {
    return this.found(this.#provider.verifyCredentials?.(login, password, request));
  }

  /** Makes `idOf` ask `users.idOf` for this user's id. Any other value is returned unchanged. */
  register<T>(user: T): T {
    if (typeof user === 'object' && user !== null) this.#register?.(user);
    return user;
  }

  private found(result: Found): Found {
    return this.#register ? andThen(result, (user) => this.register(user)) : result;
  }
}

/**
 * Holds the provider from the `users` option. Nest can inject that class only after all modules
 * exist.
 *
 * Every user that enters the library must pass through `provider`, `register` or `idOf` of this
 * class. From then on, the function `idOf` knows how to read that user's id.
 */
export class UserProviderRef {
  #users: Users | undefined;

  constructor(
    readonly configured: boolean,
    /** Whether the `users` option is known to have an `idOf` method before it is injected. */
    private readonly hasIdOf = false,
  ) {}

  /** `option` is the value of the `users` option: a class, an instance or `undefined`. */
  static of(option: object | undefined): UserProviderRef {
    const methods: unknown = typeof option === 'function' ? option.prototype : option;
    return new UserProviderRef(option !== undefined, hasMethod(Object(methods) as object, 'idOf'));
  }

  get provider(): Users {
    if (this.#users !== undefined) return this.#users;
    throw new Error(
      this.configured
        ? 'The `users` provider is not available before the application starts. ' +
            'Call `app.init()` first.'
        : 'This call needs the `users` option of JwtKeysModule, as in `users: UsersService`.',
    );
  }

  /** Whether `users` can load a user by id. Only call it after the application has started. */
  get findsById(): boolean {
    return this.configured && this.provider.has('findById');
  }

  /** Takes in a user that the application has passed to a service or returned from a hook. */
  register(user: AnyUser): AuthUser {
    // Before start-up, reading `id` in place of `users.idOf` could give another user's id.
    const users = this.hasIdOf ? this.provider : this.#users;
    return (users ? users.register(user) : user) as AuthUser;
  }

  /** Returns, as a string, the id of a user or the id that the application has passed. */
  idOf(user: AnyUser | UserId): string {
    return idOf(typeof user === 'object' ? this.register(user) : user);
  }

  // This is a method, because a setter would fail on the proxy that Nest's `instrument` option puts
  // around a provider.
  use(provider: object): void {
    this.#users = new Users(provider);
  }
}
