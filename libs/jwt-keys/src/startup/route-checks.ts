import type { PipelineSettings } from '../pipeline/pipeline-settings.js';
import type { RoutePlan } from '../pipeline/route.js';
import { hasStage, Stage } from '../request/stages.js';
import { hasMethod, isNonEmptyString, isRecord } from '../type-guards.js';
import { unenforcedDecorators } from './enforcement.js';

/** The errors in a route's decorators. Each of them stops start-up. */
export function errorsOf(plan: RoutePlan, settings: PipelineSettings): string[] {
  const { declarations, versions: declared, versioning, reshapes, traits } = plan;
  const errors = [...declarations.errors, ...argumentErrors(plan)];
  if (hasStage(plan.enforced, Stage.throttles)) errors.push(...plan.stages.throttles.storeErrors());
  const notEnforced = unenforcedDecorators(declarations, plan.enforced).filter(
    // A field resolver gets its version from its parent field.
    (name) => !(traits?.isNested && name === '@ApiVersion'),
  );
  if (traits !== undefined && declared.named && !hasStage(plan.enforced, Stage.version)) {
    notEnforced.push('@Version');
  }
  if (settings.alwaysRequire.length > 0 && authenticatesWithoutPermissions(plan)) {
    notEnforced.push('`alwaysRequire`');
  }
  if (notEnforced.length > 0) {
    const remedy = traits?.whyUnguarded ?? 'Add @UseGuards(PipelineGuard).';
    errors.push(`no guard will enforce ${notEnforced.join(' and ')}. ${remedy}`);
  }
  if (traits !== undefined && declared.named && versioning?.isInPath) {
    errors.push(
      `@Version needs the version in its path, which only a controller has. Give the class ` +
        `another scheme, such as @VersionScheme('header').`,
    );
  }
  if (traits?.whyNoVersionedResponse !== undefined && reshapes.size > 0) {
    errors.push(`@VersionedResponse would not be applied. ${traits.whyNoVersionedResponse}`);
  }
  if (declarations.get('throttleScope').value.length > 1) {
    errors.push('it has more than one @ThrottleScope. Keep one.');
  }
  const allowed = versioning?.settings.allowed;
  const versionsByDecorator = {
    Version: declared.named ?? [],
    VersionedResponse: [...reshapes.keys()],
  };
  for (const [decorator, versions] of Object.entries(versionsByDecorator)) {
    for (const version of versions.filter((one) => allowed?.includes(one) === false)) {
      errors.push(`@${decorator} names '${version}', and only ${allowed?.join(', ')} are allowed.`);
    }
  }
  for (const [version, reshape] of reshapes) {
    if (typeof reshape !== 'function') {
      errors.push(`@VersionedResponse needs a function for '${version}'.`);
    }
  }
  return errors;
}

function authenticatesWithoutPermissions({ enforced, stages }: RoutePlan): boolean {
  const authenticates =
    hasStage(enforced, Stage.authentication) && stages.authentication.chain.length > 0;
  return authenticates && !hasStage(enforced, Stage.permissions);
}

/** The errors for arguments that the types forbid, and that would otherwise be ignored. */
function* argumentErrors({ declarations }: RoutePlan): Generator<string> {
  if (!declarations.get('throttleScope').value.every(isNonEmptyString)) {
    yield "@ThrottleScope takes the name of a rate, as in @ThrottleScope('uploads').";
  }
  if (!declarations.get('reshapes').value.every(isRecord)) {
    yield '@VersionedResponse takes a function for each version, as in @VersionedResponse({ v1: toV1 }).';
  }
  const isOptions = (one: unknown): boolean => isRecord(one) && !hasMethod(one, 'determineVersion');
  if (!declarations.get('versioning').value.every(isOptions)) {
    yield "@VersionScheme takes a name or options, as in @VersionScheme('header') or @VersionScheme({ scheme: MyScheme }).";
  }
}
