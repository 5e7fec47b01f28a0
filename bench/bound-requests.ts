import { randomBytes, randomUUID } from 'node:crypto';
import { createSigner } from 'fast-jwt';
import { requestText } from './flood.js';

const secret = randomBytes(32).toString('hex');
const signer = (key: string) => createSigner({ key, expiresIn: '1h' });

/** The options of a server that accepts the tokens of `sign`. */
export const options = { keys: [{ secret }] };
export const [sign, signWithOtherKey] = [signer(secret), signer(`not ${secret}`)];

export const bearer = (token: string) =>
  requestText('/private', { authorization: `Bearer ${token}` });
export const tokenRequest = (index: number, by = sign) =>
  bearer(by({ sub: `user-${index}`, jti: randomUUID() }));

export const addressOf = (index: number) =>
  `10.${(index >> 16) & 255}.${(index >> 8) & 255}.${index & 255}`;
// The addresses are only strings in a header: every request goes to loopback.
export const addressRequest = (index: number) =>
  requestText('/public', { 'x-forwarded-for': addressOf(index) });
