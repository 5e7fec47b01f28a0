import type { Query } from './access-advice.js';
import { countV2Signature } from './sql.js';

/**
 * Returns sentences that say what to run so that this role can use costs, blocks and resets, or
 * `undefined` if the role can use them.
 */
export async function missingFeatureAdvice(
  prefix: string,
  query: Query,
): Promise<string | undefined> {
  const signature = countV2Signature(prefix);
  const json = await query(`SELECT json_build_object('role', quote_ident(current_user),
    'canExecute', has_function_privilege(to_regprocedure('${signature}'), 'EXECUTE'))::text AS result`);
  // `canExecute` is null if the function does not exist.
  const { role, canExecute } = JSON.parse(json) as { role: string; canExecute: boolean | null };
  if (canExecute === true) return undefined;
  const grant = `GRANT EXECUTE ON FUNCTION ${signature} TO ${role};`;
  if (canExecute === false) {
    return (
      `The Postgres role ${role} may not call the function ${signature}. As the function's ` +
      `owner, run this statement, and then restart the application: ${grant}`
    );
  }
  return (
    `Postgres lacks the function ${signature}, and the role ${role} could not create it. As the ` +
    "tables' owner, run the SQL that this command prints: " +
    `node -p "require('nestjs-jwt-keys/postgres').postgresSchemaSql({ prefix: '${prefix}' })" ` +
    `Then run this statement, and restart the application: ${grant}`
  );
}
