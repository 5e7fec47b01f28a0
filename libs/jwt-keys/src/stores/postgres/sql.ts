import { STORE_FORMAT } from '../store-format.js';
import { countFunctionV2 } from './count-function-v2.js';
import {
  countFunction,
  type Names,
  NEEDS_READ_COMMITTED,
  sweepFunction,
  writeFunction,
} from './functions.js';

/** The longest wait for a lock while the store opens. It must be below `OPENING_MS`. */
const OPENING_LOCK_MS = 4000;

/** The error of a write contains this string if a record was still there after its deletion. */
export const SKIPPED_DELETION = 'a deletion was skipped';

/** The condition that a row of `pg_policy` applies to the current role. */
export const POLICY_APPLIES = `EXISTS (SELECT FROM unnest(polroles) member
  WHERE CASE member WHEN 0 THEN true ELSE pg_has_role(member, 'USAGE') END)`;

/** The name of the role in a row of `aclexplode`, as GRANT and REVOKE spell it. */
export const GRANTEE_NAME = `CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END`;

/** The roles that Supabase, Neon and PostgREST's tutorial give to visitors from the web. */
const WEB_ROLES = `'PUBLIC', 'anon', 'anonymous', 'authenticated', 'web_anon'`;

/**
 * Evaluates `expression` with `lock_timeout` set to the parameter. Without that, a backend goes on
 * waiting after its client has given up. The setting ends with the transaction, so it is safe
 * behind a pooler.
 */
export function withLockTimeout(expression: string, parameter: string): string {
  return `CASE WHEN set_config('lock_timeout', ${parameter}, true) IS NOT NULL THEN ${expression} END`;
}

export function quotedName(prefix: string, suffix: string): string {
  return `"${prefix}_${suffix}"`;
}

export function tableNames(prefix: string): string[] {
  return ['format', 'counters', 'records'].map((suffix) => quotedName(prefix, suffix));
}

export function functionSignatures(prefix: string): string[] {
  const { count, countV2, write, sweep } = namesOf(prefix);
  return [`${count}(jsonb)`, `${countV2}(jsonb)`, `${write}(text, jsonb)`, `${sweep}()`];
}

export function countV2Signature(prefix: string): string {
  return `${namesOf(prefix).countV2}(jsonb)`;
}

/**
 * Each function's name ends in a version. To change a function, add the next version. An existing
 * function is never replaced, because replicas of an earlier release may be calling it. For the same
 * reason, every version must take the same locks. `STORE_FORMAT` is a separate number, for the data.
 */
function namesOf(prefix: string): Names {
  const name = (suffix: string): string => quotedName(prefix, suffix);
  return {
    format: name('format'),
    counters: name('counters'),
    records: name('records'),
    count: name('count_v1'),
    countV2: name('count_v2'),
    write: name('write_v1'),
    sweep: name('sweep_v1'),
  };
}

/**
 * Builds the statements for a prefix that has passed `checkPrefix`. Each call is one statement, so
 * a process that is busy, frozen or dead cannot hold a lock between two statements.
 */
export function statements(
  prefix: string,
): Record<'schema' | 'migrate' | 'format' | 'count' | 'countV2' | 'write' | 'sweep', string> {
  const names = namesOf(prefix);
  const count = (name: string): string =>
    `SELECT to_json(${withLockTimeout(`${name}($1::text::jsonb)`, '$2')})::text AS result`;
  return {
    schema: `${migration(names, countFunctionV2(names))};`,
    // Only costs, blocks and resets need this function, so a role that cannot create it still opens
    // the store. An event trigger that forbids DDL can raise any error.
    migrate: migration(
      names,
      `BEGIN ${countFunctionV2(names)} EXCEPTION WHEN OTHERS THEN NULL; END;`,
    ),
    format: `SELECT version AS result FROM ${names.format}`,
    count: count(names.count),
    countV2: count(names.countV2),
    write: `SELECT ${withLockTimeout(checkedWrite(names), '$4')} AS result`,
    sweep: `SELECT ${withLockTimeout(`${names.sweep}()`, '$1')} AS result`,
  };
}

/**
 * Applies the changes in `$2`, and gives 1, or 0 if an `expect` is not met. A row-level security policy
 * or a trigger can skip a DELETE without an error, so a second call checks the conditions in `$3` under the same
 * lock. Plain SQL cannot raise an error, so a failed cast rolls the whole write back.
 */
function checkedWrite({ write }: Names): string {
  return `(CASE
    WHEN NOT ${write}($1, $2::text::jsonb) THEN '0'
    WHEN $3::text = '[]' THEN '1'
    WHEN ${write}($1, $3::text::jsonb) THEN '1'
    ELSE '${SKIPPED_DELETION}' END)::int`;
}

/**
 * Creates whatever is missing. Replicas that start together run it one at a time. If nothing is
 * missing, the role needs no right to create anything.
 */
function migration(names: Names, createCountV2: string): string {
  const unlessThere = (signature: string, create: string): string =>
    `IF to_regprocedure('${signature}') IS NULL THEN ${create} END IF;`;
  return `DO $migration$ DECLARE role_name text; BEGIN
    ${NEEDS_READ_COMMITTED}
    PERFORM set_config('lock_timeout', '${OPENING_LOCK_MS}', true);
    PERFORM pg_advisory_xact_lock(hashtextextended('${names.format}', 0));
    IF to_regclass('${names.format}') IS NULL THEN
      CREATE TABLE IF NOT EXISTS ${names.format} (version integer PRIMARY KEY);
      ${revokeDefaultGrants(names.format)}
    END IF;
    IF NOT EXISTS (SELECT FROM ${names.format}) THEN
      ${tables(names)}
      INSERT INTO ${names.format} VALUES (1);
    END IF;
    IF (SELECT max(version) FROM ${names.format}) <= ${STORE_FORMAT} THEN
      ${unlessThere(`${names.count}(jsonb)`, countFunction(names))}
      ${unlessThere(`${names.write}(text, jsonb)`, writeFunction(names))}
      ${unlessThere(`${names.sweep}()`, sweepFunction(names))}
      ${unlessThere(`${names.countV2}(jsonb)`, createCountV2)}
    END IF;
  END $migration$`;
}

function tables({ counters, records }: Names): string {
  return `
    IF to_regclass('${counters}') IS NULL THEN
      CREATE TABLE ${counters} (
        key text COLLATE "C" PRIMARY KEY,
        times bigint[] NOT NULL DEFAULT '{}',
        hits bigint[] NOT NULL DEFAULT '{}',
        total bigint NOT NULL DEFAULT 0,
        expires_at bigint NOT NULL DEFAULT 0
      ) WITH (fillfactor = 70);
      CREATE INDEX ON ${counters} (expires_at);
      ${revokeDefaultGrants(counters)}
    END IF;
    IF to_regclass('${records}') IS NULL THEN
      CREATE TABLE ${records} (
        grp text COLLATE "C",
        name text COLLATE "C",
        value text NOT NULL,
        expires_at bigint,
        PRIMARY KEY (grp, name)
      );
      CREATE INDEX ON ${records} (expires_at) WHERE expires_at IS NOT NULL;
      ${revokeDefaultGrants(records)}
    END IF;`;
}

/**
 * Default privileges can give every new table to a role that serves the web, as on Supabase. A role
 * that may only read, such as a backup role, keeps that privilege unless it is a known web role.
 */
function revokeDefaultGrants(table: string): string {
  return `
    FOR role_name IN
      SELECT ${GRANTEE_NAME}
      FROM pg_class, aclexplode(relacl) WHERE oid = '${table}'::regclass AND grantee <> relowner
      GROUP BY grantee HAVING bool_or(privilege_type <> 'SELECT') OR ${GRANTEE_NAME} IN (${WEB_ROLES})
    LOOP
      EXECUTE 'REVOKE ALL ON ${table} FROM ' || role_name;
    END LOOP;`;
}
