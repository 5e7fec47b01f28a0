import 'reflect-metadata';

export { JwtKeysModule } from './module/jwt-keys.module.js';
export type * from './module/options.js';
export type {
  EndpointOption,
  EndpointsOptions,
  TokenResponseDetails,
} from './endpoints/endpoint-options.js';
export * from './audit/index.js';
export * from './middleware/index.js';
export { type Login, LoginService } from './logins/login.service.js';
export { type LogoutAllOptions, RevocationService } from './logins/revocation.service.js';
export { type ReverseOptions, UrlService } from './http/url.service.js';

// The pipeline
export { Version, VERSION_NEUTRAL } from '@nestjs/common';
export * from './decorators/policy-decorators.js';
export * from './decorators/parameter-decorators.js';
export type { Reshape } from './declarations/declarations.js';
export type { ErrorFormat, ErrorFormatter } from './decisions/error-formats.js';
export {
  AuthenticationGuard,
  PermissionsGuard,
  PipelineGuard,
  ThrottleGuard,
} from './pipeline/guards.js';
export { trackByUser } from './caching/track-by-user.js';
export type { RunInContext } from './pipeline/run-in-context.js';
export { VersioningInterceptor } from './pipeline/versioning.interceptor.js';
export type { ContextOptions } from './pipeline/context-settings.js';
export type { AuthRequest, RouteInfo, Transport } from './request/auth-request.js';

// Versions
export type { SchemeName, VersioningScheme } from './versioning/schemes.js';
export type { Deprecation, VersioningOptions } from './versioning/versioning-settings.js';

// Authentication
export type {
  Authenticator,
  AuthResult,
  LongLivedOptions,
} from './authentication/authenticator.js';
export type { OpenApiSecurity, OpenApiSecurityScheme } from './authentication/openapi-security.js';
export { BasicAuthentication } from './authentication/basic.authentication.js';
export type { FailedAttemptsOptions } from './authentication/failed-attempts.js';
export type { JwtCookieOptions, JwtExtractor } from './authentication/jwt-sources.js';
export { JwtAuthentication } from './authentication/jwt.authentication.js';
export {
  passportAuthentication,
  type PassportAuthenticationOptions,
  type PassportStrategyLike,
} from './authentication/passport.authentication.js';
export { hashPassword, passwordNeedsRehash, verifyPassword } from './authentication/passwords.js';
export { SessionAuthentication } from './authentication/session.authentication.js';
export * from './authentication/token.authentication.js';

// Permissions
export {
  AllowAny,
  ApiTokenScope,
  FromNetwork,
  HasGroup,
  HasPermission,
  HasRole,
  HasScope,
  IsAdminUser,
  IsAuthenticated,
  IsAuthenticatedOrReadOnly,
  IsSuperUser,
  ModelPermissions,
  ModelPermissionsOrAnonReadOnly,
} from './permissions/built-in.js';
export { PermissionService } from './permission-service/permission.service.js';
export { and, not, or } from './permissions/permission.js';
export type {
  CombinedRule,
  DenialDetail,
  ObjectCheck,
  Permission,
  PermissionRule,
  RequestKind,
} from './permissions/permission.js';

// Throttles
export * from './pipeline/throttle.service.js';
export type * from './throttling/named-throttle.js';
export type { RateLimitHeader } from './throttling/throttle-settings.js';
export * from './throttling/throttle.js';

// Tokens, keys and stores
export * from './api-tokens/api-token.service.js';
export type * from './logins/login-options.js';
export * from './devices/device.service.js';
export * from './issuers/index.js';
export * from './keys/index.js';
export * from './stores/index.js';
export * from './token-kinds/index.js';
export type { UnverifiedToken } from './tokens/decode.js';
export type { ClaimsUser } from './tokens/own-authority.js';
export { TokenService } from './tokens/token.service.js';
export { UserCache } from './tokens/user-cache.js';
export type { UserCacheOptions } from './tokens/user-cache-options.js';

// Refusals, events and shared types
export type { Awaitable } from './async/awaitable.js';
export { onEvent } from './reporting/events.js';
export type {
  DecisionEvent,
  JwtKeysEvents,
  LoginEvent,
  OutageEvent,
  RevocationEvent,
  RotationEvent,
  StageName,
  TokenKindEvent,
} from './reporting/events.js';
export { ConfigurationError } from './errors/configuration-error.js';
export type { PolicyHooks, PolicyOf } from './policies/policy.js';
export type { RefusalCode } from './errors/refusal-codes.js';
export {
  AuthenticationFailed,
  InvalidInput,
  InvalidVersion,
  NotAuthenticated,
  ObjectNotFound,
  PermissionDenied,
  Refusal,
  Throttled,
  TokenRefused,
  Unavailable,
} from './errors/refusals.js';
export type { FieldErrors, RefusalMessage, RefusalOptions } from './errors/refusals.js';
export type { Clock, Duration } from './time/duration.js';
export type { IncomingRequest } from './users/incoming-request.js';
export type {
  AnyUser,
  AuthUser,
  Claims,
  ClaimsUserProvider,
  IdOf,
  Role,
  UserFields,
  UserId,
  UserProvider,
  VerifiedClaims,
} from './users/user.js';
