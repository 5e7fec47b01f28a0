import { Controller, createParamDecorator } from '@nestjs/common';
import { GrpcMethod } from '@nestjs/microservices';
import { ApiTokenAuthentication, HasScope, PermissionService } from 'nestjs-jwt-keys';
import { actingWithApiToken } from 'nestjs-jwt-keys/testing';
import { expect, it } from 'vitest';
import { startApi } from '../transports/support.js';
import { GRPC, grpcClient } from './grpc.js';

const Caller = createParamDecorator((_, context) => context);

@Controller()
class Rooms {
  constructor(private readonly permissions: PermissionService) {}

  @GrpcMethod()
  async read(@Caller() caller: object) {
    const results = ['read', 'write'].map((name) => this.permissions.can(caller, HasScope(name)));
    return { text: (await Promise.all(results)).join() };
  }
}

it("reads an API key from gRPC metadata, and can() finds the key's scope", async () => {
  const authentication = [ApiTokenAuthentication.with({ header: 'X-API-Key' })];
  let microservice: unknown;
  const { app } = await startApi('express', {
    controllers: [Rooms],
    options: { authentication, contexts: { rpc: 'grpc' } },
    main: (nest) => (microservice = nest.connectMicroservice(GRPC as any)),
  });
  await app.startAllMicroservices();
  const headers = await actingWithApiToken(app, 1, { scope: ['read'] });

  expect((await grpcClient(microservice)('Read', headers).finish()).received).toEqual([
    'true,false',
  ]);
});
