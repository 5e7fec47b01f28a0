import { alignColumns } from '../reporting/columns.js';
import type { AuditedMount } from './audited-mount.js';
import type { AuditedRoute, AuditedStage } from './audited-route.js';

const COLUMNS: Readonly<Record<string, (route: AuditedRoute) => string>> = {
  METHOD: ({ method }) => method,
  PATH: ({ path, hosts }) => (hosts ? `${path} on ${hosts.join(', ')}` : path),
  VERSIONS: ({ versions }) => versions.join(', ') || '-',
  HANDLER: ({ handler }) => handler,
  AUTHENTICATION: ({ authentication, optionalAuth }) =>
    (optionalAuth ? 'optional: ' : '') + cell(authentication),
  PERMISSIONS: ({ permissions }) => cell(permissions),
  THROTTLES: ({ throttles }) => cell(throttles),
  ANONYMOUS: ({ anonymous }) => anonymous,
  FLAGS: ({ flags }) => flags.join(', '),
};

const LEGEND = 'Set by the [m]odule, the [c]ontroller or the [h]andler.';

/** Formats the routes as a table with one line for each route. */
export function formatTable(routes: readonly AuditedRoute[]): string {
  const rows = routes.map((route) => Object.values(COLUMNS).map((read) => read(route)));
  return `${alignColumns([Object.keys(COLUMNS), ...rows])}\n\n${LEGEND}`;
}

const MOUNT_COLUMNS: Readonly<Record<string, (mount: AuditedMount) => string>> = {
  METHOD: ({ method }) => method,
  PATH: ({ path, isPrefix }) => (isPrefix ? `${path.replace(/\/$/, '')}/**` : path),
  MOUNT: ({ name, versionedCopyOf }) =>
    versionedCopyOf === undefined ? name : `${name} (copy of ${versionedCopyOf})`,
  'GUARDED BY': ({ guardedBy }) => guardedBy.map(({ name }) => name).join(', ') || 'unguarded',
  AUTHENTICATION: (mount) => policiesOf(mount, 'authentication'),
  PERMISSIONS: (mount) => policiesOf(mount, 'permissions'),
  THROTTLES: (mount) => policiesOf(mount, 'throttles'),
  ANONYMOUS: ({ anonymous }) => anonymous,
};

/** Formats the mounts as a table with one line for each mount. */
export function formatMountsTable(mounts: readonly AuditedMount[]): string {
  if (mounts.length === 0) return "Nothing is mounted outside Nest's handlers.";
  const rows = mounts.map((mount) => Object.values(MOUNT_COLUMNS).map((read) => read(mount)));
  return alignColumns([Object.keys(MOUNT_COLUMNS), ...rows]);
}

function policiesOf(
  { guardedBy }: AuditedMount,
  stage: 'authentication' | 'permissions' | 'throttles',
): string {
  return guardedBy.map((one) => one[stage].policies.join(', ') || 'none').join('; ') || '-';
}

function cell({ policies, source }: AuditedStage): string {
  if (source === 'unguarded') return 'unguarded';
  return `${policies.join(', ') || 'none'} [${source.charAt(0)}]`;
}
