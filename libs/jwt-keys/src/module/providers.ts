import type { Abstract, FactoryProvider, Provider, Type } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { ApiTokenService } from '../api-tokens/api-token.service.js';
import { RouteAudit } from '../audit/index.js';
import { CredentialChecker } from '../authentication/credential-checker.js';
import { CrossSiteCheck } from '../authentication/cross-site.js';
import { FailedAttempts } from '../authentication/failed-attempts.js';
import { JwtSources } from '../authentication/jwt-sources.js';
import { JwtAuthentication } from '../authentication/jwt.authentication.js';
import { Callers } from '../connections/callers.js';
import { EventStreams } from '../connections/event-streams.js';
import { LiveConnections } from '../connections/live-connections.js';
import { OtherGuards } from '../connections/other-guards.js';
import { DecisionReporter } from '../decisions/decision-reporter.js';
import { ErrorSettings } from '../decisions/error-formats.js';
import { DeviceSettings } from '../devices/device-settings.js';
import { DeviceService } from '../devices/device.service.js';
import { EndpointPaths } from '../endpoints/endpoint-paths.js';
import { EndpointSettings } from '../endpoints/endpoint-settings.js';
import { dropUnusedEndpoints } from '../endpoints/endpoints.js';
import { Logouts } from '../endpoints/logouts.js';
import { TokenResponses } from '../endpoints/token-responses.js';
import { TrailingSlashRoutes } from '../endpoints/trailing-slash-routes.js';
import { HttpRoutes } from '../http/http-routes.js';
import { UrlService } from '../http/url.service.js';
import { OwnKeys } from '../keys/ring/key-source.js';
import { KeyRingService } from '../keys/sources/key-ring.service.js';
import { LoginCookies } from '../logins/login-cookies.js';
import { LoginService } from '../logins/login.service.js';
import { RevocationService } from '../logins/revocation.service.js';
import { MountLog } from '../middleware/mount-log.js';
import { OutsideMounts } from '../middleware/outside-mounts.js';
import { PipelineMiddleware } from '../middleware/pipeline-middleware.js';
import { PermissionService } from '../permission-service/permission.service.js';
import { PipelineGuard } from '../pipeline/guards.js';
import { PipelineSettings } from '../pipeline/pipeline-settings.js';
import { Pipeline } from '../pipeline/pipeline.js';
import { RefusalFilter } from '../pipeline/refusal.filter.js';
import { RouteTable } from '../pipeline/route-table.js';
import { ThrottleService } from '../pipeline/throttle.service.js';
import { UserRecords } from '../records/user-records.js';
import { ClientAddresses } from '../request/addresses.js';
import { Requests } from '../request/request-state.js';
import { PolicyResolver } from '../startup/policy-resolver.js';
import { RouteCompiler } from '../startup/route-compiler.js';
import { Stores } from '../stores/stores.js';
import { ThrottleSettings } from '../throttling/throttle-settings.js';
import { TokenKinds } from '../token-kinds/token-kinds.js';
import type { Issuers } from '../tokens/authority.js';
import { JwtVerifier } from '../tokens/jwt-verifier.js';
import { KindClassifier } from '../tokens/kind-classifier.js';
import { OwnAuthority } from '../tokens/own-authority.js';
import { Revocations } from '../tokens/revocations.js';
import { TokenAuthenticator } from '../tokens/token-authenticator.js';
import { TokenKindLookup } from '../tokens/token-kind.js';
import { TokenSettings } from '../tokens/token-settings.js';
import { TokenSigner } from '../tokens/token-signer.js';
import { TokenService } from '../tokens/token.service.js';
import { UserCache } from '../tokens/user-cache.js';
import { TRANSPORTS } from '../transports/all-transports.js';
import { TransportHandlers } from '../transports/transport-handlers.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import { Settings } from './settings.js';

export const ISSUERS = Symbol('issuers');

/** A factory provider that gets the settings first, and then the providers that `inject` lists. */
function fromSettings<D extends unknown[]>(
  provide: FactoryProvider['provide'],
  useFactory: (settings: Settings, ...others: D) => unknown,
  ...inject: (Type | Abstract<unknown> | Function | symbol)[]
): FactoryProvider {
  return { provide, useFactory, inject: [Settings, ...inject] };
}

const SETTINGS = [
  fromSettings(TokenSettings, (settings) => settings.tokens),
  fromSettings(DeviceSettings, (settings) => settings.devices),
  fromSettings(CrossSiteCheck, (settings) => settings.crossSite),
  fromSettings(JwtSources, (settings) => settings.sources),
  fromSettings(ClientAddresses, (settings) => settings.addresses),
  fromSettings(ThrottleSettings, (settings) => settings.throttling),
  fromSettings(PipelineSettings, (settings) => settings.pipeline),
  fromSettings(ErrorSettings, (settings) => settings.errors),
  fromSettings(
    EndpointSettings,
    ({ endpoints }, modules: ModulesContainer) => {
      dropUnusedEndpoints(modules, endpoints);
      return endpoints;
    },
    ModulesContainer,
  ),
];

const STORES_AND_KEYS = [
  fromSettings(UserProviderRef, ({ users }) => UserProviderRef.of(users)),
  fromSettings(Stores, ({ stores, clock }) => Stores.open(stores, clock)),
  fromSettings(
    UserRecords,
    ({ clock }, { records }: Stores) => new UserRecords(records, clock),
    Stores,
  ),
  fromSettings(
    FailedAttempts,
    ({ failedAttempts }, { counters }: Stores) => new FailedAttempts(failedAttempts, counters),
    Stores,
  ),
  fromSettings(
    OwnKeys,
    ({ openKeys, clock, tokens, tokenKinds }, { records }: Stores) => {
      const [longest] = tokenKinds.toSorted((a, b) => b.expiresIn - a.expiresIn);
      const kind = longest && longest.expiresIn > tokens.expiresIn ? longest : undefined;
      const tokenLifetime = (kind ?? tokens).expiresIn + tokens.leeway;
      return openKeys?.({ clock, records, tokenLifetime, longestKind: kind?.name }) ?? null;
    },
    Stores,
  ),
  fromSettings(ISSUERS, ({ openIssuers, clock }) => openIssuers?.(clock) ?? null),
  fromSettings(KindClassifier, ({ tokenKinds }) => new KindClassifier(tokenKinds)),
  fromSettings(
    JwtVerifier,
    (
      { tokens, clock, tokenKinds },
      keys: OwnKeys | null,
      issuers: Issuers | null,
      users: UserProviderRef,
      classifier: KindClassifier,
    ) => {
      const own = keys === null ? undefined : new OwnAuthority(keys, tokens, users);
      const { cacheSize } = tokens;
      const kinds = tokenKinds.length > 0 ? classifier : undefined;
      return new JwtVerifier({ own, issuers: issuers ?? undefined, kinds, clock, cacheSize });
    },
    OwnKeys,
    ISSUERS,
    UserProviderRef,
    KindClassifier,
  ),
  fromSettings(
    TokenKindLookup,
    (
      { tokens, clock, tokenKinds },
      keys: OwnKeys | null,
      issuers: Issuers | null,
      users: UserProviderRef,
      classifier: KindClassifier,
      records: UserRecords,
      revocations: Revocations,
    ) => {
      if (keys === null || tokenKinds.length === 0) return new TokenKinds();
      const access = new OwnAuthority(keys, tokens, users);
      const context = { keys, access, tokens, clock, classifier, records, revocations };
      return TokenKinds.open(tokenKinds, { ...context, issuers: issuers ?? undefined });
    },
    OwnKeys,
    ISSUERS,
    UserProviderRef,
    KindClassifier,
    UserRecords,
    Revocations,
  ),
];

const SERVICES = [
  Revocations,
  TokenAuthenticator,
  TokenSigner,
  TokenService,
  KeyRingService,
  ApiTokenService,
  DeviceService,
  LoginService,
  RevocationService,
  UserCache,
  ThrottleService,
  Requests,
  CredentialChecker,
  JwtAuthentication,
  DecisionReporter,
  RefusalFilter,
  PolicyResolver,
  PermissionService,
  RouteTable,
  RouteCompiler,
  Pipeline,
  PipelineGuard,
  HttpRoutes,
  MountLog,
  OutsideMounts,
  PipelineMiddleware,
  UrlService,
  TokenResponses,
  LoginCookies,
  Logouts,
  EndpointPaths,
  TrailingSlashRoutes,
  RouteAudit,
];

const CONNECTIONS = [Callers, LiveConnections, EventStreams, OtherGuards];

const TRANSPORT_PROVIDERS = [
  TransportHandlers,
  ...TRANSPORTS.flatMap(({ discovery, runner, providers = [] }) => [
    discovery,
    ...(runner ? [runner] : []),
    ...providers,
  ]),
];

/**
 * The module exports all of these, because a user's subclass of a built-in policy or guard needs
 * the same dependencies.
 */
export const PROVIDERS: Provider[] = [
  ...SETTINGS,
  ...STORES_AND_KEYS,
  ...SERVICES,
  ...CONNECTIONS,
  ...TRANSPORT_PROVIDERS,
];
