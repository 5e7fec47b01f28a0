import type { OpenAPIObject } from '@nestjs/swagger';
import { anonymousAccessOf } from '../audit/audited-route.js';
import type { ErrorFormat } from '../decisions/error-formats.js';
import { type JsonSchema, objectSchema, STRING } from '../endpoints/endpoint-docs.js';
import { endpointOf } from '../endpoints/endpoints.js';
import type { Route } from '../pipeline/route.js';
import { hasStage, Stage } from '../request/stages.js';
import type { Response, Schema } from './openapi-types.js';

const CODE: JsonSchema = {
  type: 'string',
  description: 'The error code is stable, while the message may change.',
};
const FIELDS: JsonSchema = {
  type: 'object',
  additionalProperties: { type: 'array', items: STRING },
};
const STATUS: JsonSchema = { type: 'integer' };

const NEST = { statusCode: STATUS, message: STRING, error: STRING, code: CODE };
const PROBLEM = { type: STRING, title: STRING, status: STATUS, detail: STRING, code: CODE };

type Body = 'JwtKeysRefusal' | 'JwtKeysInvalidInput';

const BODIES: Readonly<Record<Body, Record<Extract<ErrorFormat, string>, Schema>>> = {
  JwtKeysRefusal: {
    nest: objectSchema(NEST),
    drf: objectSchema({ detail: STRING }),
    problem: objectSchema(PROBLEM),
  },
  JwtKeysInvalidInput: {
    nest: objectSchema({ ...NEST, errors: FIELDS }),
    drf: FIELDS,
    problem: objectSchema({ ...PROBLEM, errors: FIELDS }),
  },
};

/** The options of an application that change its error responses. */
export interface RefusalContext {
  readonly format: ErrorFormat;
  readonly limitsPasswords: boolean;
}

/** Describes error responses in the application's error format. */
export class Refusals {
  constructor(
    private readonly document: OpenAPIObject,
    private readonly context: RefusalContext,
  ) {}

  /** Lists only those of 401, 403 and 429 that the route's policies can cause. */
  of(route: Route, isSafe: boolean): Record<string, Response> {
    const { stages, enforced } = route.plan;
    const chain = hasStage(enforced, Stage.authentication) ? stages.authentication.chain : [];
    const rules = hasStage(enforced, Stage.permissions) ? stages.permissions.rules : [];
    const throttles = hasStage(enforced, Stage.throttles) ? stages.throttles.names : [];
    const challenge = chain.length > 0 ? stages.authentication.challenge : undefined;
    const denying = rules.filter((rule) =>
      chain.length > 0
        ? !rule.allowsEveryUser(isSafe)
        : rule.allowsAnonymous({ isSafe, checksObject: route.checksObject }) !== true,
    );
    const security = chain.map((authenticator) => authenticator.describeOpenApiSecurity?.());
    const takesCookies = security.some((one) => one?.rejectsCrossSite);
    const takesPasswords =
      endpointOf(route.controller)?.checksPassword ||
      security.some((one) => one?.limitsWrongPasswords);

    const responses: Record<string, Response> = {};
    const unknown = 'The credentials are missing or wrong.';
    const acceptsAnyCredentials =
      stages.authentication.isOptional && anonymousAccessOf(route, isSafe) === 'admitted';
    if (challenge !== undefined && !acceptsAnyCredentials) {
      const headers = { 'WWW-Authenticate': { schema: { ...STRING, example: challenge } } };
      responses[401] = { ...this.response(unknown), headers };
    }
    const forbidden = [
      chain.length > 0 && challenge === undefined && !acceptsAnyCredentials && unknown,
      denying.length > 0 && `Permission is denied: ${denying.map(({ name }) => name).join(', ')}.`,
      takesCookies &&
        !isSafe &&
        !acceptsAnyCredentials &&
        'A cookie came with a request from another site.',
    ].filter(Boolean);
    if (forbidden.length > 0) responses[403] = this.response(forbidden.join(' '));
    const limits = [
      ...throttles,
      ...(takesPasswords && this.context.limitsPasswords ? ['wrong passwords'] : []),
    ];
    if (limits.length > 0) {
      const wait = {
        description: 'Seconds until a retry succeeds. It is absent if waiting would not help.',
        schema: { ...STATUS },
      };
      const response = this.response(`Too many requests: ${limits.join(', ')}.`);
      responses[429] = { ...response, headers: { 'Retry-After': wait } };
    }
    return responses;
  }

  /** Adds the schema of an error body to the document, unless the user has described it. */
  addSchema(body: Body): void {
    const { format } = this.context;
    const schema = typeof format === 'string' ? BODIES[body][format] : { type: 'object' };
    const components = (this.document.components ??= {});
    components.schemas = { [body]: structuredClone(schema), ...components.schemas };
  }

  response(description: string, body: Body = 'JwtKeysRefusal'): Response {
    const { format } = this.context;
    this.addSchema(body);
    const type = format === 'problem' ? 'application/problem+json' : 'application/json';
    return {
      description,
      content: { [type]: { schema: { $ref: `#/components/schemas/${body}` } } },
    };
  }
}
