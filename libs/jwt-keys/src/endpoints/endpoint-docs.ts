/** The part of JSON Schema that the library's own routes need. */
export interface JsonSchema {
  type: 'string' | 'integer' | 'object' | 'array';
  format?: string;
  description?: string;
  properties?: Record<string, JsonSchema>;
  additionalProperties?: JsonSchema;
  required?: string[];
  items?: JsonSchema;
}

/** The options of an application that change how its routes are documented. */
export interface DocsContext {
  readonly loginField: string;
  readonly hasCustomResponse: boolean;
  readonly hasJwtCookie: boolean;
  readonly hasDevices: boolean;
  readonly rotatesDevices: boolean;
  readonly hasRefreshTokens: boolean;
  /** The name of the refresh cookie, if there is one. */
  readonly refreshCookie: string | undefined;
  readonly fields: { readonly accessToken: string; readonly refreshToken: string };
}

/** What the OpenAPI document says about one operation, apart from what its policies add. */
export interface OperationDocs {
  readonly summary: string;
  readonly headers?: readonly { name: string; required: boolean; description: string }[];
  /** The fields of the request's body. */
  readonly body?: Record<string, JsonSchema>;
  readonly optionalFields?: readonly string[];
  /** The response that has the operation's `status`. */
  readonly success: { readonly description: string; readonly schema?: JsonSchema };
  /** Descriptions by status. An error gets the body that the `errors` option selects. */
  readonly otherResponses?: Readonly<Record<number, string>>;
}

export const STRING: JsonSchema = { type: 'string' };
export const LOGGED_OUT = { description: 'Logged out.' };
export const BAD_TOKEN = { 400: 'The token is missing or not valid.' };

export function objectSchema(
  properties: Record<string, JsonSchema>,
  optional: readonly string[] = [],
): JsonSchema {
  const required = Object.keys(properties).filter((name) => !optional.includes(name));
  return { type: 'object', properties, ...(required.length > 0 && { required }) };
}

/** The body that `TokenResponses` builds. */
export function tokenSchema(app: DocsContext, hasDevice = false): JsonSchema {
  const { accessToken, refreshToken } = app.fields;
  // The library cannot know which fields the application's `endpoints.response` returns.
  if (!app.hasRefreshTokens) {
    return objectSchema({
      ...(!app.hasCustomResponse && { [accessToken]: STRING }),
      ...(hasDevice && { [refreshToken]: STRING, device_id: STRING }),
    });
  }
  if (app.hasCustomResponse) return objectSchema({});
  return objectSchema({
    [accessToken]: STRING,
    ...(hasDevice && !app.refreshCookie && { [refreshToken]: STRING }),
    token_type: { ...STRING, description: 'Always `Bearer`.' },
    expires_in: { type: 'integer', description: "The access token's lifetime in seconds." },
  });
}

/** The 403 of a route that sets a cookie. */
export function crossSiteResponse(app: DocsContext): Record<number, string> {
  return app.hasJwtCookie || app.refreshCookie
    ? { 403: 'The request came from another site.' }
    : {};
}
