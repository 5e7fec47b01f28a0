import { createParamDecorator, type ExecutionContext } from '@nestjs/common';
import { declare, type Policies } from '../declarations/declarations.js';
import { ObjectNotFound } from '../errors/refusals.js';
import type { ObjectCheck } from '../permissions/permission.js';
import { routeOf } from '../pipeline/route.js';
import { headerOf } from '../request/auth-request.js';
import { stateOf, userHolderOf } from '../request/contexts.js';
import type { RequestState } from '../request/request-state.js';
import { hasAnyStage, hasStage, Stage } from '../request/stages.js';

/** Records the parameter, so that start-up can check that a guard runs the stage that it needs. */
function recordParameter(parameter: Policies['parameters'][number]): ParameterDecorator[] {
  return [(target, method) => declare('parameters', [parameter])(target, method as string, {})];
}

const userParameter = createParamDecorator((_: unknown, context: ExecutionContext): unknown => {
  const state = stateOf(context);
  if (state !== undefined && hasStage(state.passed, Stage.authentication)) {
    const { chain } = routeOf(state).plan.stages.authentication;
    if (chain.length > 0 || state.transport !== 'http') return state.user;
  }
  // Another guard, such as Passport's or a test's, may have authenticated the request.
  return userHolderOf(context)?.user ?? null;
}, recordParameter('CurrentUser'));

/**
 * Injects the logged-in user, or `null` for an anonymous request.
 *
 * @example
 * ```ts
 * import { Controller, Get } from '@nestjs/common';
 * import { type AuthUser, CurrentUser } from 'nestjs-jwt-keys';
 *
 * @Controller('profile')
 * export class ProfileController {
 *   @Get()
 *   show(@CurrentUser() user: AuthUser) {
 *     return { id: user.id };
 *   }
 * }
 * ```
 */
export function CurrentUser(): ParameterDecorator {
  // In other libraries, `@CurrentUser('id')` picks one field. Here the handler would get the whole
  // user.
  if (arguments.length > 0) throw new TypeError('@CurrentUser() takes no argument.');
  return userParameter();
}

const authParameter = createParamDecorator(
  (_: unknown, context: ExecutionContext): unknown => stateOf(context)?.auth ?? null,
  recordParameter('CurrentAuth'),
);

/**
 * Injects what the authenticator read from the credentials: a JWT's claims, an `ApiToken`, or
 * `null`.
 *
 * @example
 * ```ts
 * import { Controller, Get } from '@nestjs/common';
 * import { CurrentAuth, type VerifiedClaims } from 'nestjs-jwt-keys';
 *
 * @Controller('session')
 * export class SessionController {
 *   @Get()
 *   show(@CurrentAuth() claims: VerifiedClaims) {
 *     return { expiresAt: claims.exp };
 *   }
 * }
 * ```
 */
export const CurrentAuth: () => ParameterDecorator = (...pipes: unknown[]) => {
  // `@CurrentAuth('sub')` looks as if it picks one claim, and would give the handler all of them.
  if (typeof pipes[0] === 'string') {
    throw new TypeError('@CurrentAuth() takes no claim name. Read the claim from the parameter.');
  }
  return authParameter(...pipes);
};

/** Injects the request's API version, or `null` if the route is not versioned. */
export const ApiVersion: () => ParameterDecorator = createParamDecorator(
  (_: unknown, context: ExecutionContext): string | null => {
    const state = stateOf(context);
    return state?.version ?? state?.mountedVersion ?? null;
  },
  recordParameter('ApiVersion'),
);

/**
 * Injects the `Permanent-Token` header, or `undefined` if the request has none. When the `devices`
 * option is on, routes without this parameter reject requests that have the header.
 */
export const PermanentToken: () => ParameterDecorator = createParamDecorator(
  (_: unknown, context: ExecutionContext): string | undefined => {
    const { headers = {} } = stateOf(context) ?? userHolderOf(context) ?? {};
    return headerOf({ headers }, 'permanent-token');
  },
  recordParameter('PermanentToken'),
);

/** Sets whether `@CheckObject()` repeats its check on an open connection. */
export interface CheckObjectOptions {
  /**
   * Sets whether a socket, subscription or event stream must keep passing the check while it is
   * open. Set it to `false` in a handler that deletes the object or gives it away. The default is
   * `true`.
   */
  recheck?: boolean;
}

/**
 * Injects a function that checks the route's object rules. Call it with the object that the handler
 * has loaded, and await it. It returns the object. It throws a 403 error if a rule denies the
 * request, and a 404 error if the object is `null` or `undefined`.
 *
 * @example
 * ```ts
 * import { Controller, Get, Param } from '@nestjs/common';
 * import { CheckObject, IsAuthenticated, Permissions } from 'nestjs-jwt-keys';
 * import type { AuthUser, ObjectCheck, Permission } from 'nestjs-jwt-keys';
 *
 * const notes = new Map([['1', { ownerId: 7, text: 'Buy milk' }]]);
 *
 * const isOwner: Permission<AuthUser, { ownerId: number }> = {
 *   hasObjectPermission: ({ user }, note) => note.ownerId === user?.id,
 * };
 *
 * @Controller('notes')
 * export class NotesController {
 *   @Get(':id')
 *   @Permissions(IsAuthenticated, isOwner)
 *   async findOne(@Param('id') id: string, @CheckObject() check: ObjectCheck) {
 *     return await check(notes.get(id));
 *   }
 * }
 * ```
 */
export const CheckObject: (options?: CheckObjectOptions) => ParameterDecorator =
  createParamDecorator(
    (options: CheckObjectOptions | undefined, context: ExecutionContext): ObjectCheck => {
      const state = stateOf(context);
      // This must not be an async function, because a `ValidationPipe` that validates custom
      // decorators cannot handle one.
      return (object) => checkObject(state, object, options?.recheck !== false);
    },
    recordParameter('CheckObject'),
  );

async function checkObject<T>(
  state: RequestState | undefined,
  object: T | null | undefined,
  isRechecked: boolean,
): Promise<T> {
  // Start-up found a guard on this route. If no stage has run, a test has overridden that guard.
  if (state && hasAnyStage(state.passed)) {
    await routeOf(state).checkObject(state, object, isRechecked);
  }
  if (object === null || object === undefined) throw new ObjectNotFound();
  return object;
}
