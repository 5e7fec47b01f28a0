import { Injectable, type Type } from '@nestjs/common';
import type { Route } from './route.js';

interface Method {
  readonly name: string;
}

interface RoutesOfClass {
  readonly byName: Map<string, Route>;
  readonly byMethod: WeakMap<Method, Route>;
}

/** Finds a handler's route by the class and the method, which are all that Nest tells a guard. */
@Injectable()
export class RouteTable {
  readonly #classes = new Map<Type, RoutesOfClass>();

  add(route: Route): void {
    const routes = this.#classes.get(route.controller) ?? {
      byName: new Map(),
      byMethod: new WeakMap(),
    };
    this.#classes.set(route.controller, routes);
    routes.byName.set(route.plan.methodName, route);
    routes.byMethod.set(route.handler, route);
  }

  all(): Route[] {
    return [...this.#classes.values()].flatMap(({ byName }) => [...byName.values()]);
  }

  named(controller: Type, methodName: string): Route | undefined {
    return this.#classes.get(controller)?.byName.get(methodName);
  }

  /** Throws for a handler that start-up has not seen, since its policies are not known. */
  get(controller: Type, handler: Method): Route {
    const routes = this.#classes.get(controller);
    const route = routes?.byMethod.get(handler) ?? (routes && routeOfWrapper(routes, handler));
    if (route !== undefined) return route;
    throw new Error(
      `${controller.name}.${handler.name} does not match one of the handlers that were found at start-up, so the request is rejected.`,
    );
  }
}

/**
 * Finds the route for a wrapped method. Nest's `instrument` option and tracing libraries give
 * guards a wrapper that has the method's metadata.
 */
function routeOfWrapper({ byName, byMethod }: RoutesOfClass, wrapper: Method): Route | undefined {
  const keys = Reflect.getMetadataKeys(wrapper) as unknown[];
  const hasSameMetadata = ({ handler }: Route): boolean =>
    keys.length > 0 &&
    keys.every((key) => Reflect.getMetadata(key, handler) === Reflect.getMetadata(key, wrapper));
  // The name alone is not enough, because a decorator may give many methods the same name.
  const tests = [
    ({ controller, plan }: Route) =>
      Reflect.get(controller.prototype as object, plan.methodName) === wrapper,
    hasSameMetadata,
    (route: Route) => hasSameMetadata(route) && route.handler.name === wrapper.name,
    (route: Route) =>
      hasSameMetadata(route) &&
      route.handler.name === wrapper.name &&
      Reflect.getMetadataKeys(route.handler).length === keys.length,
  ];
  const [route] =
    tests.map((test) => [...byName.values()].filter(test)).find(({ length }) => length === 1) ?? [];
  if (route !== undefined) byMethod.set(wrapper, route);
  return route;
}
