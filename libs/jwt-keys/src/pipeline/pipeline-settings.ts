import { JwtAuthentication } from '../authentication/jwt.authentication.js';
import type { Policies } from '../declarations/declarations.js';
import type { OptionReader } from '../options/option-reader.js';
import { IsAuthenticated } from '../permissions/built-in.js';
import { readNamedThrottles } from '../throttling/limit-fields.js';
import { VersioningSettings } from '../versioning/versioning-settings.js';
import { ContextSettings } from './context-settings.js';
import type { RunInContext } from './run-in-context.js';

/** The validated options that decide what the pipeline does on a route without decorators. */
export class PipelineSettings {
  readonly isGlobal: boolean;
  readonly defaults: Pick<Policies, 'authentication' | 'permissions' | 'throttles'> &
    Partial<Pick<Policies, 'namedThrottles'>>;
  /** The rules that every route with authenticators gets after its own. */
  readonly alwaysRequire: Policies['permissions'];
  readonly versioning: VersioningSettings | undefined;
  readonly contexts: ContextSettings;
  /** Seconds between two checks of each open socket. */
  readonly socketRecheck: number;
  readonly runInContext: RunInContext | undefined;
  /** Whether a `Permanent-Token` header is rejected on every route that does not ask for it. */
  readonly guardsPermanentTokens: boolean;

  constructor(options: OptionReader, app: { hasDevices: boolean }) {
    this.isGlobal = options.boolean('global') ?? true;
    this.guardsPermanentTokens = app.hasDevices;
    const namedThrottles = readNamedThrottles(options);
    this.defaults = {
      authentication: options.list('authentication') ?? [JwtAuthentication],
      permissions: options.list('permissions') ?? [IsAuthenticated],
      throttles: [...(options.list('throttles') ?? []), ...(namedThrottles ?? [])],
      namedThrottles,
    } as PipelineSettings['defaults'];
    this.alwaysRequire = (options.list('alwaysRequire') ?? []) as Policies['permissions'];

    const versioning = options.value('versioning');
    if (versioning !== undefined) {
      this.versioning = new VersioningSettings(options.section('versioning'), versioning);
    }
    this.contexts = new ContextSettings(options);
    this.socketRecheck = options.duration('socketRecheck') ?? 60;
    this.runInContext = options.callback('runInContext');
  }
}
