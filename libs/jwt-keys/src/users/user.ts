import { isUtf8 } from 'node:buffer';
import type { Awaitable } from '../async/awaitable.js';
import type { IncomingRequest } from './incoming-request.js';

/** Identifies a user in tokens and in the store. The library compares and stores it as a string. */
export type UserId = string | number | bigint;

/** Describes what the library reads from your user. Only `id` is required. */
export interface AuthUser extends UserFields {
  /** Identifies the user, and must be unique. Tokens have it in their `sub` claim. */
  readonly id: UserId;
}

/** Describes a user with or without an `id` property. A user without one needs `users.idOf`. */
export type AnyUser = object & UserFields;

/** Gives the type of a user's id. It is any id if the user has no `id` property. */
export type IdOf<U> = (U & AuthUser)['id'];

/** The library reads these optional properties from your user. */
export interface UserFields {
  /** If this is set, the user's tokens get it as their `username` claim. */
  readonly username?: string | null;
  /**
   * An inactive user cannot log in, and their tokens are rejected. If this is left out, the user is
   * active. Any value other than `true` or 1 makes the user inactive.
   */
  readonly isActive?: boolean;
  /** `IsAdminUser` allows a user who has this flag. By default, a user is not staff. */
  readonly isStaff?: boolean;
  /**
   * A superuser passes every `HasPermission` rule and `IsSuperUser`. By default, a user is not a
   * superuser.
   */
  readonly isSuperuser?: boolean;
  /** `HasGroup` looks for its names in this list. */
  readonly groups?: readonly string[];
  /** `HasPermission` looks for its names in this list. */
  readonly permissions?: readonly string[];
  /** Lists the roles that `@Roles` and `HasRole` check, as strings or numbers. */
  readonly roles?: unknown;
  /**
   * Holds the user's single role, as a string or a number. `HasRole` checks it together with
   * `roles`.
   */
  readonly role?: unknown;
}

/** A role is a name, such as `'admin'`, or a number. */
export type Role = string | number;

/** Holds the claims of a JWT, which are the fields of its payload. */
export interface Claims {
  /** Names the subject of the token, which is usually the user's id. */
  readonly sub?: string;
  /** Names the issuer, which is the service that made the token. */
  readonly iss?: string;
  /** Names the audience: the services that the token is meant for. */
  readonly aud?: string | readonly string[];
  /** The token expires at this time, in seconds since 1970. */
  readonly exp?: number;
  /** The token is not valid before this time, in seconds since 1970. */
  readonly nbf?: number;
  /** The token was issued at this time, in seconds since 1970. */
  readonly iat?: number;
  /** Identifies this one token among all others. */
  readonly jti?: string;
  /** A token can have any other claim. */
  readonly [name: string]: unknown;
}

declare const verified: unique symbol;

/**
 * These claims come from a token whose signature and validity were checked. They are deeply frozen.
 */
export interface VerifiedClaims extends Claims {
  readonly [verified]: true;
}

/**
 * Connects the library to your user table. Pass the class as the `users` option. A method returns
 * `null` if there is no such user.
 *
 * @example
 * ```ts
 * import { Injectable } from '@nestjs/common';
 * import { type UserProvider, verifyPassword } from 'nestjs-jwt-keys';
 *
 * interface User {
 *   id: number;
 *   username: string;
 * }
 *
 * @Injectable()
 * export class UsersService implements UserProvider<User> {
 *   // Your service would query your user table.
 *   private readonly rows: { user: User; passwordHash: string }[] = [];
 *
 *   findById(id: string) {
 *     return this.rows.find(({ user }) => user.id === Number(id))?.user;
 *   }
 *
 *   async verifyCredentials(username: string, password: string) {
 *     const row = this.rows.find(({ user }) => user.username === username);
 *     return (await verifyPassword(password, row?.passwordHash)) ? row?.user : null;
 *   }
 * }
 * ```
 */
export interface UserProvider<U extends AnyUser = AuthUser> {
  /**
   * Returns the user with this id, which is always passed as a string. It is called on every
   * request that has a token, unless `userCache` is on.
   */
  findById(id: string): Awaitable<U | null | undefined>;
  /**
   * Returns the user with this login (a username, an email address or a phone number) if the
   * password is correct.
   */
  verifyCredentials?(
    login: string,
    password: string,
    request?: IncomingRequest,
  ): Awaitable<U | null | undefined>;
  /**
   * Replaces `findById` for this application's own tokens. `request` is absent if the token is
   * checked outside a request.
   */
  findByClaims?(claims: VerifiedClaims, request?: IncomingRequest): Awaitable<U | null | undefined>;
  /**
   * Returns the id that `findById` takes, for users who keep it in `uid`, `_id` or a nested object.
   * The default is `user.id`.
   */
  idOf?(user: U): UserId;
}

/**
 * Finds users by a token's claims, and so needs no `findById`, unlike a `UserProvider`. Start-up
 * names each feature that cannot work without `findById`.
 */
export interface ClaimsUserProvider<U extends AnyUser = AuthUser> extends Partial<UserProvider<U>> {
  findByClaims(claims: VerifiedClaims, request?: IncomingRequest): Awaitable<U | null | undefined>;
}

/** Checks whether a flag is on. SQL drivers without a boolean type return 1 for true. */
export function isSet(flag: unknown): boolean {
  return flag === true || flag === 1;
}

export function isActive(user: AuthUser): boolean {
  return user.isActive === undefined || isSet(user.isActive);
}

/** Reads the id of a user. */
type IdReader = (user: object) => unknown;

const readIdProperty: IdReader = (user) => (user as Partial<AuthUser>).id;

// The readers are kept beside the users, because a user may be frozen or an ORM's entity. The map
// does not exist until an application has `users.idOf`, so that other applications pay nothing.
let idReaders: WeakMap<object, IdReader> | undefined;

/** Returns a function that makes `idOf` call `read` for a user, unless the library built that user. */
export function idRegistrar(read: IdReader): (user: object) => void {
  const readers = (idReaders ??= new WeakMap());
  return (user) => {
    if (readers.get(user) !== readIdProperty) readers.set(user, read);
  };
}

/** Marks a user that the library has built. `users.idOf` does not know its shape. */
export function builtByLibrary<U extends AuthUser>(user: U): U {
  idReaders?.set(user, readIdProperty);
  return user;
}

/** Returns the user's id as the application has it, without any check. */
export function rawIdOf(user: AnyUser): unknown {
  const read = idReaders?.get(user);
  return read === undefined ? (user as Partial<AuthUser>).id : read(user);
}

/**
 * Returns the user's id as a string. Throws if there is no id, so that two users never share an
 * identity. For a user that the application has just passed in, call `UserProviderRef.idOf`.
 */
export function idOf(user: AnyUser | UserId): string {
  // MongoDB's ObjectId and UUID are ids themselves, although they have an `id` with their bytes.
  const isUser = typeof user === 'object' && user !== null && !('_bsontype' in user);
  const value = stringOfId(isUser ? rawIdOf(user) : user);
  if (value === '') {
    throw new TypeError(
      'A user needs an `id` that is a string or a number. If the id is in another property, ' +
        '`users.idOf` must return it, as in `idOf(user) { return user.uid; }`.',
    );
  }
  return value;
}

/** Returns an empty string for a value whose string would be the same for different users. */
function stringOfId(id: unknown): string {
  if (typeof id === 'string') return id;
  if (typeof id === 'bigint' || Number.isFinite(id)) return String(id);
  // Every invalid byte of a Buffer becomes the same character.
  if (typeof id !== 'object' || id === null || (Buffer.isBuffer(id) && !isUtf8(id))) return '';
  const value = (id as { toString(): string }).toString();
  return value === '[object Object]' || value === '[object Promise]' ? '' : value;
}

/** Works like `idOf`, and returns `null` for an anonymous request or a user without an id. */
export function idOrNull(user: AnyUser | null): string | null {
  try {
    return user === null ? null : idOf(user);
  } catch {
    return null;
  }
}
