import { Context, Mutation, Query, Resolver } from '@nestjs/graphql';
import { ConnectedSocket, SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import {
  ApiTokenAuthentication,
  ApiTokenService,
  HasScope,
  IsAdminUser,
  JwtAuthentication,
  not,
  PermissionService,
  Public,
} from 'nestjs-jwt-keys';
import { io } from 'socket.io-client';
import { expect, it, onTestFinished } from 'vitest';
import { graphql, LIBRARIES, startApi, startGateway } from './support.js';

const authentication = [JwtAuthentication, ApiTokenAuthentication.with({ header: 'X-API-Key' })];
const isReading = { hasPermission: (request: any) => request.isSafe };
const RULES = [HasScope('read'), HasScope('write'), IsAdminUser, isReading, not(isReading)];
const EXPECTED = [true, false, true, false, false];
let onOpen = () => {};

@WebSocketGateway()
@Resolver()
class Asking {
  constructor(private readonly permissions: PermissionService) {}

  @SubscribeMessage('can')
  async onMessage(@ConnectedSocket() socket: object) {
    return { event: 'can', data: await this.results(socket) };
  }

  @Query(() => [Boolean])
  read(@Context() { req }: any) {
    return this.results(req);
  }

  @Mutation(() => [Boolean])
  write(@Context() { req }: any) {
    return this.results(req);
  }

  @Query(() => [Boolean])
  @Public()
  open(@Context() { req }: any) {
    const results = this.results(req);
    onOpen();
    return results;
  }

  private results(caller: object) {
    return Promise.all(RULES.map((rule) => this.permissions.can(caller, rule)));
  }
}

it.each(LIBRARIES)('takes a key in its own header, and can() takes the %s socket', async (name) => {
  const api = await startGateway(name, 'express', {
    providers: [Asking],
    options: { authentication },
  });
  const apiTokens = api.app.get(ApiTokenService);
  const { id, token } = await apiTokens.create(3, { scope: ['read'] });
  const peer = await api.connect({ headers: { 'x-api-key': token } });

  expect((await peer.ask('can')).data).toEqual(EXPECTED);
  if (name === 'socket.io') {
    // A browser cannot set the header, so it sends the key in the payload.
    const socket = io(api.url, { auth: { 'X-API-Key': token }, forceNew: true });
    onTestFinished(() => void socket.close());
    socket.emit('can');
    const result = await new Promise((resolve) =>
      socket.on('can', resolve).on('connect_error', resolve),
    );
    expect(result).toEqual(EXPECTED);
  }
  await apiTokens.revoke(3, id);
  peer.send('can');
  await peer.untilClosed();
  expect(peer.received.filter(({ event }) => event === 'can')).toHaveLength(1);
});

it("gives can() a GraphQL request's scope, but not the method of one of its operations", async () => {
  const api = await startApi('express', {
    imports: [graphql({ allowBatchedHttpRequests: true })],
    providers: [Asking],
    options: { authentication },
  });
  const { token } = await api.app.get(ApiTokenService).create(3, { scope: ['read'] });
  const json = [{ query: 'mutation { write }' }, { query: '{ read }' }];
  const response = await api.post('/graphql', { json, headers: { 'x-api-key': token } });

  expect(response.body).toEqual([{ data: { write: EXPECTED } }, { data: { read: EXPECTED } }]);
  expect(response.headers.vary).toBe('X-API-Key');

  // The public field asks while the other field is still loading the user.
  const user = new Promise((resolve) => (onOpen = () => resolve(api.users.named('staff'))));
  api.lookups.mockReturnValueOnce(user as any);
  const call = { json: { query: '{ read open }' }, headers: { 'x-api-key': token } };
  expect((await api.post('/graphql', call)).body.data).toEqual({
    read: EXPECTED,
    open: Array(5).fill(false),
  });
});
