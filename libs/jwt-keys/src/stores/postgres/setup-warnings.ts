import { logger } from '../../reporting/logger.js';
import { isSinglePgClient, pgPoolSettingsOf } from '../../third-party/pg-clients.js';
import { describeError } from '../breaker.js';
import { grantStatement, type Query } from './access-advice.js';
import { SMALLEST_POOL } from './pool-share.js';
import { GRANTEE_NAME, quotedName, tableNames } from './sql.js';

const DEFAULT_POOL_SIZE = 10;

export function poolSizeOf(client: unknown): number {
  return pgPoolSettingsOf(client)?.max ?? DEFAULT_POOL_SIZE;
}

export function warnOfSmallPool(size: number): void {
  if (size >= SMALLEST_POOL) return;
  logger.warn(
    `postgresStore was given a pool with max ${size}. Statements that wait for one locked table ` +
      `can fill it, and then every token gets 503. Set max to ${SMALLEST_POOL} or more.`,
  );
}

export function warnOfSingleClient(client: unknown): void {
  if (!isSinglePgClient(client)) return;
  logger.warn(
    'postgresStore was given a single pg.Client. Its statements join any transaction that is open ' +
      'on that connection, so a rollback can undo a logout, and it never reconnects. Pass a pg.Pool.',
  );
}

/**
 * For a pool without a connection timeout, returns a function that logs a warning once. The store
 * calls it when a statement is stuck, because the missing timeout matters only then.
 */
export function stuckPoolWarning(client: unknown): (() => void) | undefined {
  const settings = pgPoolSettingsOf(client);
  if (settings === undefined || settings.hasConnectionTimeout) return undefined;
  let hasWarned = false;
  return () => {
    if (hasWarned) return;
    hasWarned = true;
    logger.warn(
      'A Postgres statement has not returned, and the pool has no connectionTimeoutMillis. ' +
        'Connections that hang can fill such a pool permanently. Set connectionTimeoutMillis and query_timeout.',
    );
  };
}

/** Lists the tables that do not exist yet. */
export async function missingTables(prefix: string, query: Query): Promise<string[]> {
  const json = await query(`
    SELECT to_json(ARRAY(SELECT name FROM unnest(ARRAY['${tableNames(prefix).join("', '")}']) name
      WHERE to_regclass(name) IS NULL))::text AS result`);
  return JSON.parse(json) as string[];
}

/** Says which default privileges the migration has revoked on the tables that it just created. */
export async function warnOfRevokedDefaults(
  created: readonly string[],
  query: Query,
): Promise<void> {
  if (created.length === 0) return;
  const lost = await query(`
    SELECT coalesce(string_agg(entry, ', ' ORDER BY entry COLLATE "C"), '') AS result FROM (
      SELECT ${GRANTEE_NAME} || ' (' || string_agg(DISTINCT privilege_type, ', ') || ')' AS entry
      FROM pg_class, pg_default_acl, aclexplode(defaclacl) given
      WHERE pg_class.oid = to_regclass('${created[0]}') AND defaclrole = relowner
        AND defaclobjtype = 'r' AND defaclnamespace IN (0, relnamespace) AND grantee <> relowner
        AND NOT EXISTS (SELECT FROM aclexplode(relacl) kept WHERE kept.grantee = given.grantee)
      GROUP BY grantee) entries`).catch(logUnchecked);
  if (!lost) return;
  logger.warn(
    "Default privileges on the store's new tables were revoked, so that other roles cannot undo " +
      `a logout or publish the records: ${lost}. If your application connects as one of these ` +
      `roles, run: ${grantStatement(created, '<role>')}`,
  );
}

function logUnchecked(error: unknown): void {
  logger.debug(`The store's tables were not checked: ${describeError(error)}`);
}

/** Warns of tables that can lose a logout. A role that cannot read the catalogs gets no warning. */
export async function warnOfUnsafeTables(prefix: string, query: Query): Promise<void> {
  for (const check of [warnOfOpenTables, warnOfIncompleteRecords]) {
    await check(prefix, query).catch(logUnchecked);
  }
}

async function warnOfIncompleteRecords(prefix: string, query: Query): Promise<void> {
  const records = quotedName(prefix, 'records');
  const problem = await query(`
    SELECT CASE
      WHEN relpersistence <> 'p' THEN 'is not logged, so a crash or a failover empties it'
      WHEN EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = pg_class.oid)
        THEN 'is a copy made by logical replication, so it can be behind'
      ELSE '' END AS result
    FROM pg_class WHERE oid = '${records}'::regclass`);
  if (problem !== '') {
    logger.warn(`The table ${records} ${problem}. A revoked token would then be accepted again.`);
  }
}

/** Warns when a role other than the owner and the store's own role can change the tables. */
async function warnOfOpenTables(prefix: string, query: Query): Promise<void> {
  const tables = tableNames(prefix);
  // Grants to a role that the current user belongs to count as its own. That does not hold for the
  // owner, which is often a member of the web roles.
  const roles = await query(`
    SELECT coalesce(string_agg(DISTINCT ${GRANTEE_NAME}, ', '), '') AS result
    FROM pg_class, LATERAL (
      SELECT relacl AS acl
      UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = pg_class.oid AND NOT attisdropped
    ) table_and_columns, aclexplode(acl)
    WHERE oid IN (${tables.map((table) => `to_regclass('${table}')`).join(', ')})
      AND privilege_type IN ('INSERT', 'UPDATE', 'DELETE', 'TRUNCATE', 'TRIGGER')
      AND grantee <> relowner
      AND (NOT relrowsecurity OR privilege_type IN ('TRUNCATE', 'TRIGGER')
        OR EXISTS (SELECT FROM pg_roles WHERE pg_roles.oid = grantee AND rolbypassrls)
        OR EXISTS (SELECT FROM pg_policy WHERE polrelid = pg_class.oid))
      AND CASE WHEN grantee = 0 THEN true
        ELSE pg_get_userbyid(grantee) <> current_user
          AND (pg_has_role(relowner, 'USAGE') OR NOT pg_has_role(grantee, 'USAGE')) END`);
  if (roles === '') return;
  logger.warn(
    `Other Postgres roles can change the store's tables, and so undo a logout: ${roles}. Unless ` +
      `your application connects as them, run: REVOKE ALL ON ${tables.join(', ')} FROM ${roles};`,
  );
}
