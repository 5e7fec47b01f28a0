import type { OptionReader } from '../options/option-reader.js';
import type { ThrottleRule } from '../throttling/throttle.js';
import { isRecord } from '../type-guards.js';
import type {
  EndpointDefinition,
  EndpointName,
  EndpointOperation,
  Features,
} from './endpoint-definition.js';
import type { EndpointsOptions } from './endpoint-options.js';

/** One of the library's routes, as an application has configured it. */
export interface Endpoint {
  readonly definition: EndpointDefinition;
  readonly path: string;
  readonly throttles: readonly ThrottleRule[] | undefined;
  readonly status: number | undefined;
}

/** The names of the fields that hold tokens. */
export interface TokenFields {
  readonly accessToken: string;
  readonly refreshToken: string;
}

/** The status of an operation's successful response. The `status` option does not apply to GET. */
export function statusOf({ status }: Endpoint, operation: EndpointOperation): number {
  return operation.method === 'GET' ? operation.status : (status ?? operation.status);
}

/** Removes the leading and the trailing slash of a path. */
export function barePath(path: string): string {
  return path.replace(/^\/|\/$/g, '');
}

/** The path of one operation, without a leading or trailing slash. */
export function pathOf({ path }: Endpoint, { subpath }: EndpointOperation): string {
  return subpath === undefined ? barePath(path) : `${barePath(path)}/${subpath}`;
}

/** The `endpoints` option, validated. */
export class EndpointSettings {
  readonly routes: Endpoint[] = [];
  readonly loginField: string;
  readonly fields: TokenFields;
  readonly response: EndpointsOptions['response'];

  /** `features` are unknown while modules are being defined. Without them, `needs` are ignored. */
  constructor(
    options: OptionReader,
    definitions: readonly EndpointDefinition[],
    features?: Features,
  ) {
    const endpoints = options.feature('endpoints');
    this.loginField = endpoints?.string('loginField') ?? 'username';
    this.fields = readFields(endpoints?.section('fields'), features?.refreshTokens === true);
    this.response = endpoints?.callback('response');
    if (endpoints === undefined) return;
    if (this.loginField === 'password') {
      endpoints.addError(
        'loginField',
        "cannot be 'password'. Name the field that identifies the user, as in " +
          "`loginField: 'email'`.",
      );
    }
    for (const name of new Set(definitions.map((one) => one.name))) {
      const alternatives = definitions.filter((one) => one.name === name);
      this.routes.push(...readRoute(endpoints, name, alternatives, features));
    }
    if (features !== undefined) this.checkDuplicatePaths(endpoints);
  }

  /** If two routes had the same method and path, Express would send every request to the first. */
  private checkDuplicatePaths(endpoints: OptionReader): void {
    const taken = new Map<string, EndpointName>();
    for (const route of this.routes) {
      const { name, operations } = route.definition;
      for (const operation of operations) {
        const key = `${operation.method} ${pathOf(route, operation)}`;
        const other = taken.get(key);
        if (other !== undefined) {
          endpoints.addError(
            name,
            `has the same path as \`${other}\`. Give one of them another path, or remove it with ` +
              `\`${name}: false\`.`,
          );
        }
        taken.set(key, name);
      }
    }
  }
}

function readFields(fields: OptionReader | undefined, hasRefreshTokens: boolean): TokenFields {
  const [access, refresh, ...others] = hasRefreshTokens
    ? (['access_token', 'refresh_token', 'token_type', 'expires_in'] as const)
    : (['token', 'permanent_token', 'device_id'] as const);
  const accessToken = fields?.string('accessToken') ?? access;
  const refreshToken = fields?.string('refreshToken') ?? refresh;
  const names = [accessToken, refreshToken, ...others];
  if (new Set(names).size < names.length || names.some((name) => name in Object.prototype)) {
    fields?.addError(
      '',
      `needs two different names, other than ${others.join(' and ')}, as in ` +
        "`fields: { accessToken: 'access', refreshToken: 'refresh' }`.",
    );
  }
  return { accessToken, refreshToken };
}

function readStatus(route: OptionReader, { operations }: EndpointDefinition): number | undefined {
  const changed = operations.find(({ method }) => method !== 'GET');
  if (changed === undefined) return undefined;
  // A 204 or a 205 has no body, so it would drop the tokens.
  const allowed = changed.status === 204 ? [200, 201, 202, 204, 205] : [200, 201, 202];
  return route.oneOf('status', allowed);
}

function readRoute(
  endpoints: OptionReader,
  name: EndpointName,
  alternatives: readonly EndpointDefinition[],
  features: Features | undefined,
): Endpoint[] {
  const given = endpoints.value(name);
  if (given === false) return [];
  const section = endpoints.section(
    name,
    isRecord(given) ? given : given === true ? {} : { path: given },
  );
  const path = section.string('path');
  const throttles = section.list('throttles') as Endpoint['throttles'];
  const status = readStatus(section, alternatives[0] as EndpointDefinition);
  const routes = alternatives
    .filter(({ isOffByDefault }) => given !== undefined || !isOffByDefault)
    .map((definition) => ({ definition, path: path ?? definition.path, throttles, status }));
  if (features === undefined) return routes;
  const route = routes.find(
    ({ definition }) => !definition.needs || definition.needs.isMet(features),
  );
  if (route !== undefined) return [route];
  if (given !== undefined) {
    endpoints.addError(
      name,
      `needs ${alternatives.at(-1)?.needs?.options}. If you do not want this route, write ` +
        `\`${name}: false\`.`,
    );
  }
  return [];
}
