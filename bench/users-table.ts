// The users of the production case. Every stack reads them through these functions.
import DataLoader from 'dataloader';
import pg from 'pg';
import type { PostgresServer } from '../test/support/postgres.js';
import { GROUP, type StackSetup } from './setup.js';

export interface User {
  id: string;
  email: string;
  groups: string[];
  isActive: boolean;
}

export type FindUser = (id: string) => Promise<User | undefined>;

const SELECT = 'SELECT id, email, groups, is_active AS "isActive" FROM users';

export async function createUsers(postgres: PostgresServer, ids: string[]): Promise<void> {
  await postgres.query(
    'CREATE TABLE users (id text PRIMARY KEY, email text, groups text[], is_active boolean)',
  );
  await addUsers(postgres, ids);
  await postgres.query('ANALYZE users');
}

export async function addUsers(postgres: PostgresServer, ids: string[], groups = [GROUP]) {
  await postgres.query(
    "INSERT INTO users SELECT id, id || '@example.com', $2, true FROM unnest($1::text[]) AS id",
    [ids, groups],
  );
}

export async function deactivateUser(postgres: PostgresServer, id: string): Promise<void> {
  await postgres.query('UPDATE users SET is_active = false WHERE id = $1', [id]);
}

// A server is paused between its turns, and must not lose its connections meanwhile.
const poolOf = ({ postgresUrl }: StackSetup) =>
  new pg.Pool({ connectionString: postgresUrl, idleTimeoutMillis: 0 });

/** Runs one prepared query for each lookup. */
export function findEach(setup: StackSetup): FindUser {
  const pool = poolOf(setup);
  const text = `${SELECT} WHERE id = $1`;
  return async (id) => (await pool.query<User>({ name: 'user', text, values: [id] })).rows[0];
}

/** Runs one prepared query for all of the lookups that start together, and caches nothing. */
export function findBatched(setup: StackSetup): FindUser {
  const pool = poolOf(setup);
  const text = `${SELECT} WHERE id = ANY($1)`;
  const loader = new DataLoader(
    async (ids: readonly string[]) => {
      const { rows } = await pool.query<User>({ name: 'users', text, values: [ids] });
      const byId = new Map(rows.map((user) => [user.id, user]));
      return ids.map((id) => byId.get(id));
    },
    // Each request arrives in a callback of its own, so the default schedule would batch too few.
    { cache: false, batchScheduleFn: (run) => setImmediate(run) },
  );
  return (id) => loader.load(id);
}
