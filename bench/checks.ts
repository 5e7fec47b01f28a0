// These checks throw unless a stack does every job, so that no stack is fast by skipping one.
import { randomUUID } from 'node:crypto';
import { send } from '../test/support/http.js';
import type { PostgresServer } from '../test/support/postgres.js';
import { expecting, requestText } from './flood.js';
import type { Server } from './process.js';
import type { Rate } from './setup.js';
import { type Request, type Signer, withSignatureOf } from './traffic.js';
import { addUsers, deactivateUser } from './users-table.js';

export interface Checked {
  server: Server;
  rate: Rate;
  signer: Signer;
  /** It signs with a key that the server does not have. */
  otherSigner: Signer;
  /** It is given if the stack loads its users from Postgres and checks revocation. */
  postgres?: PostgresServer;
}

export const textOf = ({ path, token }: Request) =>
  requestText(path, { authorization: `Bearer ${token}` });

export async function checkStack(checked: Checked): Promise<void> {
  const { server, rate, signer, otherSigner, postgres } = checked;
  const expect = async (what: string, token: string | undefined, expected: number) => {
    const { status } = await send(`http://127.0.0.1:${server.port}`, 'GET', '/r0', { token });
    if (status !== expected) throw new Error(`${what} got ${status}, not ${expected}.`);
  };
  const newUser = async (groups?: string[]) => {
    const id = randomUUID();
    if (postgres) await addUsers(postgres, [id], groups);
    return { id, token: await signer.sign(id, groups && { groups }) };
  };

  const [good, other] = [await newUser(), await newUser()];
  const request = textOf({ path: '/r0', token: good.token });
  await expecting(200, server.port, rate.limit, () => request, 10);
  await expect('A request over the limit', good.token, 429);
  await expect('A request with no token', undefined, 401);
  await expect('Another key’s token', await otherSigner.sign(other.id), 401);
  await expect('A known signature on other claims', withSignatureOf(good.token, other.token), 401);
  await expect('An expired token', await signer.sign(other.id, { exp: 1 }), 401);
  await expect('A user outside the group', (await newUser([])).token, 403);
  if (!postgres) return;

  await expect('A user who is not in the table', await signer.sign(randomUUID()), 401);
  const changes: Record<string, (user: typeof good) => Promise<unknown>> = {
    'a logout': ({ token }) => server.ask('logout', token),
    'a logout everywhere': ({ id }) => server.ask('logoutAll', id),
    'its user’s deactivation': ({ id }) =>
      deactivateUser(postgres, id).then(() => server.ask('userChanged', id)),
  };
  for (const [what, change] of Object.entries(changes)) {
    const user = await newUser();
    await expect(`A token before ${what}`, user.token, 200);
    await change(user);
    await expect(`A token after ${what}`, user.token, 401);
  }
}
