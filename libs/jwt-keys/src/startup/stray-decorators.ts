import type { Type } from '@nestjs/common';
import {
  type Declaration,
  declarationsIn,
  decoratedClasses,
  decoratorOf,
} from '../declarations/declaration-log.js';
import { classAndBases, declarationsOn } from '../declarations/declarations.js';
import type { Route } from '../pipeline/route.js';
import { logger } from '../reporting/logger.js';
import { NO_STAGES } from '../request/stages.js';
import { metadataOf, methodsOf } from '../third-party/nest-components.js';
import { CONTROLLER_WATERMARK, PATH_METADATA } from '../third-party/nest-metadata.js';
import { unenforcedDecoratorsIn } from './enforcement.js';

const HANDLERS = 'a route, a resolver or a @SubscribeMessage of a gateway';
const HTTP_METADATA = [PATH_METADATA, CONTROLLER_WATERMARK];

/** The classes that some application in this process has checked as its own. */
const checkedClasses = new WeakSet<Type>();

/**
 * Compares the decorators in an application's classes with the decorators that its routes use.
 * Returns an error for each unused policy decorator, and logs a warning for any other unused one.
 */
export function strayDecorators(
  classes: readonly Type[],
  controllers: ReadonlySet<Type>,
  routes: readonly Route[],
  isHandlerWithoutRoute?: (method: object) => boolean,
): string[] {
  return [...new Set(classes)].flatMap((type) => {
    for (const one of classAndBases(type)) checkedClasses.add(one);
    const own = routes.filter(({ controller }) => controller === type);
    const used = new Set(own.flatMap(({ plan }) => plan.declarations.onHandler));
    const isController = controllers.has(type);
    const methods = methodsOf(type).filter(
      ({ body }) => !(isController && isHandlerWithoutRoute?.(body)),
    );
    const inClass = classAndBases(type).flatMap(declarationsIn);
    const errors = methods.flatMap(({ name, body }) => {
      const stray = declarationsOn(type, name).filter((one) => !used.has(one));
      if (metadataOf(PATH_METADATA, body) === undefined) return reportMember(type, name, stray);
      warn(`${type.name}.${name}`, stray, `no module lists ${type.name} in \`controllers\``);
      return [];
    });
    for (const one of inClass.filter(isOutsideMethods)) {
      errors.push(...reportMember(type, String(one.member), [one]));
    }
    const hasRoutes = methods.some(({ body }) => metadataOf(PATH_METADATA, body) !== undefined);
    if (isController || own.length > 0 || hasRoutes) return errors;
    const onClass = inClass.filter(({ member }) => member === undefined);
    return [...errors, ...report(type.name, onClass, `none of its methods is ${HANDLERS}`)];
  });
}

/**
 * Warns of decorators in a class that no application has listed, such as an entity or a middleware.
 * Nothing enforces them. It is not an error, because the class may belong to another application.
 */
export function warnOfUnlistedClasses(hasTransportMetadata: (target: object) => boolean): void {
  for (const type of decoratedClasses().filter((one) => !checkedClasses.has(one))) {
    const targets = [type, ...methodsOf(type).map(({ body }) => body)];
    const hasHandlers = targets.some(
      (target) =>
        hasTransportMetadata(target) ||
        HTTP_METADATA.some((key) => metadataOf(key, target) !== undefined),
    );
    if (!hasHandlers) warn(type.name, declarationsIn(type), `none of its methods is ${HANDLERS}`);
  }
}

/** Nest looks for handlers only among the instance methods that have a string for a name. */
function isOutsideMethods({ member, isStatic }: Declaration): boolean {
  return isStatic || member === 'constructor' || typeof member === 'symbol';
}

function reportMember(type: Type, member: string, stray: readonly Declaration[]): string[] {
  return report(`${type.name}.${member}`, stray, `it is not ${HANDLERS}`).map(
    (error) => `${error} Move that to the handler that calls it.`,
  );
}

function report(place: string, stray: readonly Declaration[], reason: string): string[] {
  const policies = stray.filter(needsGuard);
  if (policies.length > 0) {
    return [`${place}: no guard will enforce ${namesOf(policies)}, since ${reason}.`];
  }
  warn(place, stray, reason);
  return [];
}

function needsGuard({ kind, values, member }: Declaration): boolean {
  return (
    member !== 'constructor' && unenforcedDecoratorsIn({ [kind]: values }, NO_STAGES).length > 0
  );
}

function warn(place: string, stray: readonly Declaration[], reason: string): void {
  if (stray.length > 0) logger.warn(`${place}: ${namesOf(stray)} has no effect, since ${reason}.`);
}

function namesOf(declarations: readonly Declaration[]): string {
  return [...new Set(declarations.map(decoratorOf))].join(' and ');
}
