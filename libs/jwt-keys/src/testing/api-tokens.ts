import type { INestApplicationContext } from '@nestjs/common';
import type { ApiTokenOptions } from '../api-tokens/api-token.js';
import { ApiTokenService } from '../api-tokens/api-token.service.js';
import { TokenAuthentication } from '../authentication/token.authentication.js';
import { rejectUnknownOptions } from '../options/unknown-options.js';
import { PipelineSettings } from '../pipeline/pipeline-settings.js';
import type { PolicyOf } from '../policies/policy.js';
import { PolicyResolver } from '../startup/policy-resolver.js';
import type { AnyUser, AuthUser, UserId } from '../users/user.js';

/** Configures the API key that `actingWithApiToken` creates, and how the request carries it. */
export interface TestApiTokenOptions extends Omit<ApiTokenOptions, 'request'> {
  /**
   * Names the authenticator that will read the token. The default is the first
   * `ApiTokenAuthentication` in the module's `authentication` option, or else one that reads
   * `Authorization: Token`.
   */
  authentication?: PolicyOf<TokenAuthentication>;
}

/** Creates a real API token for `user`, and returns the headers of a request that carries it. */
export async function actingWithApiToken(
  app: Pick<INestApplicationContext, 'get'>,
  user: AuthUser | AnyUser | UserId,
  options: TestApiTokenOptions = {},
): Promise<Record<string, string>> {
  const known = ['name', 'expiresIn', 'scope', 'authentication'];
  rejectUnknownOptions('actingWithApiToken()', options, known);
  const { defaults } = app.get(PipelineSettings, { strict: false });
  const { authentication = defaults.authentication.find(readsApiTokens), ...ofToken } = options;
  const { tokenHeader, keyword } = await app
    .get(PolicyResolver, { strict: false })
    .instanceOf((authentication ?? TokenAuthentication) as PolicyOf<TokenAuthentication>);
  const { token } = await app.get(ApiTokenService, { strict: false }).create(user, ofToken);
  return { [tokenHeader.toLowerCase()]: keyword === '' ? token : `${keyword} ${token}` };
}

function readsApiTokens(policy: object): boolean {
  const instance: unknown = typeof policy === 'function' ? policy.prototype : policy;
  return policy === TokenAuthentication || instance instanceof TokenAuthentication;
}
