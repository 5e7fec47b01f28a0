import { isPromiseLike } from '../async/awaitable.js';
import { InvalidVersion } from '../errors/refusals.js';
import { nameOf, type ResolvePolicy } from '../policies/policy.js';
import { quote } from '../reporting/log-text.js';
import type { RequestState } from '../request/request-state.js';
import { varyBy } from '../request/vary.js';
import { hasMethod } from '../type-guards.js';
import type { DeclaredVersions } from './declared-versions.js';
import { SCHEMES, type VersioningScheme } from './schemes.js';
import type { VersioningSettings } from './versioning-settings.js';

/** The first stage of a route. It sets `request.version`, or throws `InvalidVersion`. */
export interface VersionStage {
  run(request: RequestState): void;
}

/** The stage of a route that is not versioned. */
export const NO_VERSION: VersionStage = { run: () => undefined };

/** A scheme with its settings, shared by the routes that use it. */
export class Versioning {
  /** The name of the built-in scheme, or the class name of a custom scheme. */
  readonly name: string;
  /** Whether the version is in the path, so that each version has its own mount. */
  readonly isInPath: boolean;

  private constructor(
    readonly settings: VersioningSettings,
    readonly scheme: VersioningScheme,
  ) {
    this.name = typeof settings.scheme === 'string' ? settings.scheme : nameOf(scheme);
    this.isInPath = settings.scheme === 'path' || settings.scheme === 'namespace';
  }

  static async of(settings: VersioningSettings, resolve: ResolvePolicy): Promise<Versioning> {
    const given = settings.scheme;
    const scheme =
      typeof given === 'string' ? SCHEMES[given](settings.param) : await resolve(given);
    if (hasMethod(scheme, 'determineVersion')) return new Versioning(settings, scheme);
    throw new TypeError(`${nameOf(scheme)} has no \`determineVersion\` method.`);
  }

  /**
   * Returns the version that the request names, or else the default. It does not check that the
   * version is allowed.
   */
  requestedVersion(request: RequestState): string | undefined {
    const { scheme } = this;
    if (this.isInPath) return request.mountedVersion ?? this.settings.default;
    if (request.requestedVersion?.scheme !== scheme) {
      request.requestedVersion = { scheme, value: this.read(request) };
    }
    return request.requestedVersion.value ?? this.settings.default;
  }

  stageFor({ named: declared, isNeutral }: DeclaredVersions): VersionStage {
    const served = declared ?? this.settings.allowed;
    if (!isNeutral) return { run: (request) => this.determine(request, served) };
    if (declared === undefined) return NO_VERSION;
    return {
      run: (request) => {
        const version = this.isInPath ? request.mountedVersion : this.requestedVersion(request);
        if (version !== undefined && declared.includes(version)) this.determine(request, declared);
      },
    };
  }

  private read(request: RequestState): string | undefined {
    const value: unknown = this.scheme.determineVersion(request) ?? undefined;
    if (value === undefined || typeof value === 'string') return value;
    // Nothing awaits this promise, so its rejection must be handled here or it would end the
    // process.
    if (isPromiseLike(value)) value.then(undefined, () => undefined);
    throw new TypeError(
      `${this.name}.determineVersion() must return a string or null, and not a promise.`,
    );
  }

  private determine(request: RequestState, served: readonly string[] | undefined): void {
    request.policy = this.name;
    if (this.scheme.vary !== undefined) varyBy(request, this.scheme.vary);
    const version = this.requestedVersion(request);
    if (version === undefined) {
      if (served === undefined || this.allowsNoVersion(served)) return;
      throw this.invalidVersion('the request names no version, and there is no default');
    }
    if (served !== undefined && !served.includes(version)) {
      throw this.invalidVersion(`the version ${quote(version)} is not one of ${quote(served)}`);
    }
    request.version = version;
    const deprecationHeaders = this.settings.deprecated.get(version);
    if (deprecationHeaders === undefined) return;
    for (const [name, value] of deprecationHeaders) {
      if (name === 'link') request.appendHeader(name, value);
      else request.setHeader(name, value);
    }
  }

  /**
   * Whether a request without a version may pass. A host name or a module path that contains no
   * version is not a request for a wrong version. Django REST framework does the same.
   */
  private allowsNoVersion(served: readonly string[]): boolean {
    const { scheme, allowed } = this.settings;
    return served === allowed && (scheme === 'host' || scheme === 'namespace');
  }

  private invalidVersion(reason: string): InvalidVersion {
    const code = this.settings.scheme === 'accept' ? 'unacceptable_version' : 'invalid_version';
    return new InvalidVersion(this.scheme.message, { code, reason });
  }
}
