/** The placeholder for a tenant's name in `issuer` and `jwksUri`. */
export const TENANT = '{tenant}';

// None of these characters has a meaning in a URL, so a name cannot change the host or the path.
const NAME = /^[\w-]{1,64}$/;
// A host name ignores case, so upper case would give one tenant several names.
const HOST_LABEL = /^[a-z\d_-]{1,63}$/;

const IN_HOST = /^https?:\/\/\{tenant\}\.[^/.]/;
const AS_PATH_SEGMENT = /^https?:\/\/[^/\\]+(\/[^/]*)*?\/\{tenant\}(\/|$)/;
const OTHER_PLACEHOLDER = /\{[a-z_ -]+\}|<[a-z_ -]+>|%7B[a-z_-]+%7D|\/:[a-z]/i;

export function isTemplate(value: string): boolean {
  return value.includes(TENANT);
}

export function hasTenantInHost(template: string): boolean {
  return IN_HOST.test(template);
}

export function fillTemplate(template: string, tenant: string): string {
  return template.replaceAll(TENANT, tenant);
}

/** Checks whether `name` is safe to put into a URL. `isInHost` says that it becomes a host label. */
export function isTenantName(name: string, isInHost: boolean): boolean {
  if (!isInHost) return NAME.test(name);
  // A label that starts with `xn--` must be valid Punycode.
  return HOST_LABEL.test(name) && URL.canParse(`https://${name}.example`);
}

/** Returns the part of `iss` that is in the place of `{tenant}`. It may not be a valid name. */
export function valueOfPlaceholder(template: string, iss: string): string | undefined {
  const start = template.indexOf(TENANT);
  const suffix = template.slice(start + TENANT.length);
  const fits =
    iss.length >= start + suffix.length &&
    iss.startsWith(template.slice(0, start)) &&
    iss.endsWith(suffix);
  return fits ? iss.slice(start, iss.length - suffix.length) : undefined;
}

/** Checks whether one `iss` claim could match both templates. */
export function templatesOverlap(first: string, second: string): boolean {
  const [left = [], right = []] = [first, second].map((template) => template.split(/([./])/));
  const accepts = (part: string, other: string): boolean => part === TENANT && NAME.test(other);
  return (
    left.length === right.length &&
    left.every((part, index) => {
      const other = right[index] as string;
      return part === other || accepts(part, other) || accepts(other, part);
    })
  );
}

/** Returns an error message if `issuer` has a wildcard or a placeholder that can never match. */
export function issuerPatternError(issuer: string): string | undefined {
  const rest = fillTemplate(issuer, 'tenant');
  const advice =
    "To accept many tenants, write `issuer: 'https://id.example.com/realms/{tenant}'` and " +
    '`tenants: (tenant) => known.has(tenant)`.';
  if (issuer.includes('*')) return `has a "*", but an issuer is compared exactly. ${advice}`;
  if (OTHER_PLACEHOLDER.test(rest) || /^https?:.*[{}]/.test(rest) || issuer.includes('${')) {
    return `has a placeholder that no token can match. The only placeholder is {tenant}. ${advice}`;
  }
  if (!isTemplate(issuer)) return undefined;
  const isUsedOnce = issuer.split(TENANT).length === 2;
  if (isUsedOnce && (hasTenantInHost(issuer) || AS_PATH_SEGMENT.test(issuer))) return undefined;
  return (
    'must have {tenant} once, as a whole path segment or as the first label of the host, such as ' +
    "'https://id.example.com/realms/{tenant}' or 'https://{tenant}.id.example.com'."
  );
}

/** Returns an error message if a tenant's name could not be put safely into `jwksUri`. */
export function jwksUriPatternError(jwksUri: string): string | undefined {
  if (OTHER_PLACEHOLDER.test(fillTemplate(jwksUri, 'tenant')) || jwksUri.includes('${')) {
    return 'has a placeholder that is never filled in. The only placeholder is {tenant}.';
  }
  const rest = hasTenantInHost(jwksUri) ? jwksUri.replace(TENANT, 'tenant') : jwksUri;
  const [first, second] = ['a', 'b'].map((tenant) => originOf(fillTemplate(rest, tenant)));
  if (first === second) return undefined;
  return (
    'may have {tenant} in the host only as its first label, such as ' +
    "'https://{tenant}.id.example.com/keys'."
  );
}

function originOf(url: string): string | undefined {
  return URL.canParse(url) ? new URL(url).origin : undefined;
}
