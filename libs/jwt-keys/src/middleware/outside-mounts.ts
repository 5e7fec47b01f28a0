import { Injectable, RequestMethod } from '@nestjs/common';
import { HttpRoutes } from '../http/http-routes.js';
import { logger } from '../reporting/logger.js';
import { ALL_METHODS } from '../third-party/platform-mounts.js';
import { mayOverlap, segmentsOf } from '../version-routing/path-patterns.js';
import { type Gate, gateOf, kindOf, labelOf } from './middleware-kinds.js';
import { type LoggedMount, MountLog } from './mount-log.js';
import { covers, literalStartOf, pathKeyOf, type Scope, startsWith } from './path-matching.js';

/** Something that may respond to requests without being one of Nest's handlers. */
export interface OutsideMount extends Scope {
  readonly name: string;
  readonly copyOf: string | undefined;
  /** The gates that every request passes before it gets here, in their order. */
  readonly gates: readonly Gate[];
  /** A gate that has the right path, but was mounted too late to run first. */
  readonly lateGate: Gate | undefined;
}

/** Finds the mounts that no guard of Nest runs for. */
@Injectable()
export class OutsideMounts {
  constructor(
    private readonly log: MountLog,
    private readonly routes: HttpRoutes,
  ) {}

  async all(): Promise<OutsideMount[]> {
    await this.log.settled();
    return this.find();
  }

  /** Logs a warning for the mounts that are probably open by mistake. */
  warn(): void {
    const isInteresting = ({ copyOf, handler }: LoggedMount): boolean =>
      copyOf !== undefined || kindOf(handler) === 'gate';
    if (!this.log.current().some(isInteresting)) return;
    const added = new Map<string, Set<string>>();
    const late = new Map<Gate, string>();
    for (const { copyOf, path, gates, lateGate } of this.find()) {
      if (gates.length > 0) continue;
      if (lateGate && !late.has(lateGate)) late.set(lateGate, path);
      if (copyOf === undefined) continue;
      added.set(copyOf, (added.get(copyOf) ?? new Set<string>()).add(path));
    }
    for (const [{ name }, path] of late) {
      logger.warn(
        `${name} does not guard ${path}, because it was mounted after what is served there. ` +
          'Mount the PipelineMiddleware first.',
      );
    }
    for (const [name, path, served] of this.idleGates()) {
      if ([...late.keys()].some((gate) => gate.name === name)) continue;
      logger.warn(
        `${name} guards nothing at ${path}, because it was mounted after the ` +
          `${labelOf(served.handler)} at ${served.path}. Mount the PipelineMiddleware first, with ` +
          '`app.use()` in main.ts.',
      );
    }
    for (const [path, copies] of added) {
      logger.warn(
        `The middleware that a module mounts at ${path} also runs at ${[...copies].join(', ')}, ` +
          'because path versioning adds a path for each version. No PipelineMiddleware guards ' +
          `those paths. To guard all of them, add \`app.use('${path}', ` +
          'app.get(PipelineMiddleware).create())` to main.ts.',
      );
    }
  }

  /**
   * Finds the gates for a part of a router or of static files that comes before them. Nothing says
   * which paths those serve, so a gate counts only if nothing after it has a use for its path.
   */
  private idleGates(): [name: string, path: string, served: LoggedMount][] {
    const logged = this.log.current();
    const servesBelow = (mount: LoggedMount, gate: LoggedMount): boolean =>
      ['router', 'files'].includes(kindOf(mount.handler)) && covers(mount, gate);
    const isUsed = (gate: LoggedMount): boolean =>
      logged.slice(logged.indexOf(gate) + 1).some((later) => {
        if (['gate', 'ordinary'].includes(kindOf(later.handler))) return false;
        return servesBelow(later, gate) || startsWith(later.path, literalStartOf(gate.path));
      });
    return logged.flatMap((gate, index) => {
      const name = gateOf(gate.handler)?.name;
      if (name === undefined || gate.before || gate.copyOf !== undefined) return [];
      const served = logged.slice(0, index).find((earlier) => servesBelow(earlier, gate));
      const isSame = ({ handler, copyOf, path }: LoggedMount): boolean =>
        handler === gate.handler && (copyOf ?? path) === gate.path;
      return !served || logged.filter(isSame).some(isUsed) ? [] : [[name, gate.path, served]];
    });
  }

  private find(): OutsideMount[] {
    const logged = this.log.current();
    const nestRoutes = new Set(
      this.routes.placements.flatMap(({ method, mounts }) =>
        mounts.map(({ path }) => `${RequestMethod[method]} ${pathKeyOf(path)}`),
      ),
    );
    const isNestRoute = ({ isEarly, method, path }: LoggedMount): boolean =>
      !isEarly && [method, ALL_METHODS].some((one) => nestRoutes.has(`${one} ${pathKeyOf(path)}`));

    // A gate inside a router or a route runs only for that router or route.
    const allGates = logged.filter((one) => kindOf(one.handler) === 'gate' && !one.before);
    const earlierGates: LoggedMount[] = [];
    const found: [LoggedMount, OutsideMount][] = [];
    for (const mount of logged) {
      // A gate that is the last function of a route does not guard the functions before it.
      const ownFunctions = mount.kind === 'route' ? (mount.before ?? []) : [];
      if ([...ownFunctions, mount.handler].every((one) => kindOf(one) === 'gate')) {
        if (allGates.includes(mount)) earlierGates.push(mount);
        continue;
      }
      if (mount.kind === 'route' ? isNestRoute(mount) : !this.mayRespond(mount, logged)) continue;
      const inFront = earlierGates.filter((gate) => guards(gate, mount));
      const handlers = [...inFront.map(({ handler }) => handler), ...(mount.before ?? [])];
      const gates = [...new Set(handlers.flatMap((handler) => gateOf(handler) ?? []))];
      const { method, path, isPrefix, copyOf } = mount;
      const name = mount.kind === 'route' ? 'route' : labelOf(mount.handler);
      const isServed = mount.kind === 'route' || kindOf(mount.handler) !== 'unknown';
      const late = allGates
        .slice(earlierGates.length)
        .find((gate) => isServed && literalStartOf(gate.path).length > 0 && guards(gate, mount));
      const lateGate = gateOf(late?.handler);
      found.push([mount, { method, path, isPrefix, copyOf, name, gates, lateGate }]);
    }
    return withPluginsJoined(found);
  }

  /**
   * Nothing says whether an unknown function responds. It counts as a mount if it has a path of its
   * own, at which there is no handler that it could be meant for.
   */
  private mayRespond(mount: LoggedMount, logged: readonly LoggedMount[]): boolean {
    const kind = kindOf(mount.handler);
    if (kind !== 'unknown') return kind !== 'ordinary';
    if (literalStartOf(mount.path).length === 0) return false;
    const plain = mount.copyOf ?? mount.path;
    return !logged.some(
      (one) =>
        one.handler === mount.handler &&
        (one.copyOf ?? one.path) === plain &&
        this.log.hasHandlersAt(one.path),
    );
  }
}

function guards(gate: LoggedMount, mount: Scope): boolean {
  const isExcluded = (path: string): boolean =>
    mayOverlap(segmentsOf(mount.path), segmentsOf(path), mount.isPrefix);
  return covers(gate, mount) && !gate.excluded?.some(isExcluded);
}

/** Lists a Fastify plugin once instead of each of its routes, if they all have the same gates. */
function withPluginsJoined(found: readonly [LoggedMount, OutsideMount][]): OutsideMount[] {
  const plugins = new Map<string, [LoggedMount, OutsideMount][]>();
  for (const entry of found) {
    const key = JSON.stringify(entry[0].plugin ?? null);
    const entries = plugins.get(key) ?? [];
    plugins.set(key, entries);
    entries.push(entry);
  }
  return [...plugins.values()].flatMap((entries) => {
    const mounts = entries.map(([, mount]) => mount);
    const [[{ plugin }, first]] = entries as [[LoggedMount, OutsideMount]];
    const variants = new Set(mounts.map(({ gates }) => gates.map(({ name }) => name).join()));
    if (plugin === undefined || variants.size > 1) return mounts;
    return { ...first, ...plugin, method: ALL_METHODS, isPrefix: true };
  });
}
