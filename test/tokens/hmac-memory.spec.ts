import { createHmac, createSecretKey, randomBytes } from 'node:crypto';
import { expect, it } from 'vitest';
import { SignatureVerifier } from '../../libs/jwt-keys/src/keys/ring/signature-verifier.js';

it("leaves the right signature of a forged token out of Node's pool of buffers", () => {
  const key = createSecretKey(randomBytes(32));
  const verifier = new SignatureVerifier('HS256', key);
  const right = createHmac('sha256', key).update('forged').digest();
  const pools = [Buffer.allocUnsafe(1).buffer];
  expect(verifier.verify('forged', Buffer.alloc(32), false)).toBe(false);
  pools.push(Buffer.allocUnsafe(1).buffer);
  expect(pools.map((pool) => Buffer.from(pool).includes(right))).toEqual([false, false]);
  expect(verifier.verify('forged', right, false)).toBe(true);
});
