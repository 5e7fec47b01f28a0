import type { RoutePlan } from '../pipeline/route.js';
import { logger } from '../reporting/logger.js';

/**
 * Returns an error for each object rule in the permissions of a middleware. Middleware has no
 * object, so such a rule would allow everyone. A rule of `alwaysRequire` gets only a warning,
 * because no option can replace it, and it passes in the same way on a route without an object.
 */
export function checkObjectRulesOfMiddleware({ name, stages, declarations }: RoutePlan): string[] {
  const ownCount = declarations.get('permissions').value.length;
  const errors: string[] = [];
  for (const [index, rule] of stages.permissions.rules.entries()) {
    if (!rule.hasObjectRule) continue;
    const problem = `${name}: ${rule.name} has an object rule, and middleware has no object to check.`;
    if (index < ownCount) {
      errors.push(`${problem} Use other rules, as in \`create({ permissions: [IsAdminUser] })\`.`);
    } else {
      logger.warn(`${problem} Only \`hasPermission\` of this \`alwaysRequire\` rule applies.`);
    }
  }
  return errors;
}
