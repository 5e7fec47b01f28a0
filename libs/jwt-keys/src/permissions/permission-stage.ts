import { type Awaitable, isPromiseLike } from '../async/awaitable.js';
import {
  NotAuthenticated,
  PermissionDenied,
  type Refusal,
  type RefusalMessage,
} from '../errors/refusals.js';
import { ignoredCredentialsOf } from '../request/ignored-credentials.js';
import type { RequestState } from '../request/request-state.js';
import type { AnonymousRequest, Rule, Verdict } from './rule.js';

/** Checks one route's rules. A request is allowed only if every rule passes. */
export class PermissionStage {
  readonly hasObjectRule: boolean;

  constructor(
    readonly rules: readonly Rule[],
    /**
     * Whether the route has authenticators. If so, a denied anonymous request is asked to log in.
     */
    private readonly canAuthenticate: boolean,
  ) {
    this.hasObjectRule = rules.some((rule) => rule.hasObjectRule);
  }

  run(request: RequestState, from = 0): Awaitable<void> {
    for (let index = from; index < this.rules.length; index++) {
      const rule = this.rules[index] as Rule;
      request.policy = rule.name;
      const verdict = rule.check(request);
      if (isPromiseLike(verdict)) {
        return verdict.then((settled) => {
          this.applyVerdict(request, rule, settled);
          return this.run(request, index + 1);
        });
      }
      this.applyVerdict(request, rule, verdict);
    }
  }

  /** Checks the object against the rules that `run` left undecided. */
  async checkObject(request: RequestState, object: unknown): Promise<void> {
    for (const rule of request.undecided ?? []) {
      request.policy = rule.name;
      if (!(await rule.holdsFor(object))) {
        throw this.refusal(request, rule.message, ' for the object');
      }
    }
  }

  /**
   * Whether every anonymous request is allowed, or `undefined` if that depends on the application's
   * code.
   */
  allowsAnonymous(anonymous: AnonymousRequest): boolean | undefined {
    const results = this.rules.map((rule) => rule.allowsAnonymous(anonymous));
    if (results.includes(false)) return false;
    return results.includes(undefined) ? undefined : true;
  }

  private applyVerdict(request: RequestState, rule: Rule, verdict: Verdict): void {
    if (verdict === true) return;
    if (verdict === false) throw this.refusal(request, rule.message, '');
    (request.undecided ??= []).push({ name: rule.name, message: rule.message, holdsFor: verdict });
  }

  private refusal(request: RequestState, message: RefusalMessage | undefined, of: string): Refusal {
    const rule = this.rules.find(({ name }) => name === request.policy);
    const details = rule?.details(request) ?? [];
    const cause = [...new Set(details.flatMap((detail) => detail.reason || []))].join(', and ');
    const reason = `${request.policy} did not pass${of}${cause ? `: ${cause}` : ''}`;
    if (this.canAuthenticate && request.user === null) {
      // The client must learn that its token has expired, so that it can refresh the token.
      const ignored = ignoredCredentialsOf(request);
      if (ignored !== undefined) return ignored;
      return new NotAuthenticated(undefined, {
        reason: `no credentials were found, and ${reason}`,
      });
    }
    const refusal = new PermissionDenied(message, { reason });
    const [scopes, ...others] = details.flatMap((detail) => (detail.scopes ? [detail.scopes] : []));
    // If several rules need scopes, no single list says what the client needs.
    if (scopes) refusal.neededScopes = others.length === 0 ? scopes : [];
    return refusal;
  }
}
