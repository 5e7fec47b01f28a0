/**
 * Tells OpenAPI clients how to send credentials, as a security scheme of the type `http` or
 * `apiKey`.
 */
export type OpenApiSecurityScheme = { readonly description?: string } & (
  | { readonly type: 'http'; readonly scheme: string; readonly bearerFormat?: string }
  | { readonly type: 'apiKey'; readonly in: 'header' | 'query' | 'cookie'; readonly name: string }
);

/** Describes what an authenticator adds to the OpenAPI operations of its routes. */
export interface OpenApiSecurity {
  /**
   * Defines the security schemes, by their names in the document. A client needs any one of them.
   */
  readonly schemes: Readonly<Record<string, OpenApiSecurityScheme>>;
  /** Lists a 403 on unsafe methods, for a cookie that comes with a request from another site. */
  readonly rejectsCrossSite?: boolean;
  /** Lists a 429 for too many wrong passwords, unless `failedAttempts` is off. */
  readonly limitsWrongPasswords?: boolean;
}

/** The scheme for `Authorization: <keyword> <credentials>`. */
export function authorizationScheme(keyword: string): OpenApiSecurityScheme {
  const scheme = keyword.toLowerCase();
  // These are the only two `http` schemes that Swagger UI can send.
  if (scheme === 'bearer' || scheme === 'basic') return { type: 'http', scheme };
  const description = `The word \`${keyword}\`, a space, and the credentials.`;
  return { type: 'apiKey', in: 'header', name: 'Authorization', description };
}

export function cookieScheme(name: string): OpenApiSecurityScheme {
  return { type: 'apiKey', in: 'cookie', name };
}
