import { randomBytes, randomUUID } from 'node:crypto';
import { SignJWT } from 'jose';
import { newKeyPair } from '../test/support/fixtures.js';
import { type Alg, GROUP, type Rate } from './setup.js';
import { kidOf, type Stack } from './stacks.js';

export const USER_IDS = Array.from({ length: 2000 }, (_, index) => `user-${index}`);

const GENEROUS: Rate = { limit: 1000, seconds: 60 };

export type TrafficName = 'valid' | 'forged' | 'throttled' | 'flood';

/** The status that every response to a kind of load must have, and the users' rate limit. */
export const TRAFFIC: Record<TrafficName, { status: number; rate: Rate }> = {
  valid: { status: 200, rate: GENEROUS },
  forged: { status: 401, rate: GENEROUS },
  // The limit is quickly used up, and the window outlasts the run.
  throttled: { status: 429, rate: { limit: 3, seconds: 3600 } },
  flood: { status: 401, rate: GENEROUS },
};

export interface Request {
  path: string;
  token: string;
}

export interface Signer {
  /** The secret, or the public key as PEM. */
  key: string;
  sign: (sub: string, claims?: object, kid?: string) => Promise<string>;
}

export function newSigner(alg: Alg): Signer {
  const secret = randomBytes(32).toString('hex');
  const { privateKey, publicKey } =
    alg === 'RS256'
      ? newKeyPair('rsa', { modulusLength: 2048 })
      : newKeyPair('ec', { namedCurve: alg === 'ES512' ? 'P-521' : 'P-256' });
  const iat = Math.floor(Date.now() / 1000);
  return {
    key: alg === 'HS256' ? secret : (publicKey.export({ type: 'spki', format: 'pem' }) as string),
    sign: (sub, claims, kid = kidOf(0)) =>
      new SignJWT({
        sub,
        username: sub,
        groups: [GROUP],
        iat,
        exp: iat + 7200,
        jti: randomUUID(),
        ...claims,
      })
        .setProtectedHeader({ alg, typ: 'JWT', kid })
        .sign(alg === 'HS256' ? Buffer.from(secret) : privateKey),
  };
}

/** Returns one valid request for each user, spread over the stack's routes and keys. */
export function validRequests(
  { sign }: Signer,
  { routes = 1, keys = 1 }: Pick<Stack, 'routes' | 'keys'>,
  userIds = USER_IDS,
): Promise<Request[]> {
  return Promise.all(
    userIds.map(async (id, index) => ({
      path: `/r${index % routes}`,
      token: await sign(id, {}, kidOf(index % keys)),
    })),
  );
}

export const withSignatureOf = (other: string, token: string) =>
  token.replace(/[^.]+$/, other.split('.')[2]!);

/** Gives each token its neighbour's signature, which only a whole verification can reject. */
export function forged(requests: Request[]): Request[] {
  return requests.map(({ path, token }, index) => ({
    path,
    token: withSignatureOf(requests.at(index - 1)!.token, token),
  }));
}
