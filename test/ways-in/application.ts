// One application that publishes a room's news on every transport, behind any of the guards.
import { EventEmitter, on, once } from 'node:events';
import { status } from '@grpc/grpc-js';
import {
  applyDecorators,
  Catch,
  Controller,
  type ExecutionContext,
  Injectable,
  Param,
  Post,
  Sse,
  UnauthorizedException,
  UseFilters,
  UseGuards,
} from '@nestjs/common';
import { Args, Mutation, Query, Resolver, Subscription } from '@nestjs/graphql';
import { GrpcMethod, GrpcStreamCall, Payload } from '@nestjs/microservices';
import { AuthGuard } from '@nestjs/passport';
import { WsAdapter } from '@nestjs/platform-ws';
import {
  ConnectedSocket,
  MessageBody,
  SubscribeMessage,
  WebSocketGateway,
  WebSocketServer,
} from '@nestjs/websockets';
import {
  type AuthRequest,
  CheckObject,
  HasGroup,
  IsAdminUser,
  JwtAuthentication,
  managedKeys,
  memoryStore,
  type ObjectCheck,
  or,
  passportAuthentication,
  Permissions,
  Public,
} from 'nestjs-jwt-keys';
import { JwtKeysStrategy } from 'nestjs-jwt-keys/passport';
import { fromEvent, map, throwError } from 'rxjs';
import { GRPC, grpcClient } from '../microservices/grpc.js';
import { type Adapter, startApp } from '../support/app.js';
import { manualClock, newSecret } from '../support/fixtures.js';
import { graphql } from '../transports/support.js';

@Injectable()
class OwnResult extends JwtAuthentication {
  override async authenticate(request: AuthRequest) {
    const found = await super.authenticate(request);
    return found && { user: { ...found.user }, auth: {} };
  }
}

@Injectable()
class ReadersOnly extends JwtKeysStrategy {
  override validate(_claims: unknown, user: any) {
    return user.groups.includes('reader') && user;
  }
}

/** The usual way to make `AuthGuard` work outside HTTP. */
@Injectable()
class AnyTransportGuard extends AuthGuard('jwt') {
  override getRequest(context: ExecutionContext) {
    const [first, second, third] = context.getArgs();
    if (context.getType() === 'http') return first;
    if (context.getType() === 'ws') return first.handshake ?? first.upgradeRequest ?? second;
    if (context.getType() === 'rpc') {
      const call = third ?? first;
      return Object.assign(call, { method: 'POST', headers: call.metadata.getMap() });
    }
    return third.req.extra?.request ?? third.req;
  }
}

/** Nest gives a gRPC client UNKNOWN for the exception that Passport's guard throws. */
@Catch(UnauthorizedException)
class PassportGrpcFilter {
  catch() {
    return throwError(() => ({ code: status.UNAUTHENTICATED }));
  }
}

export interface Guard {
  options?: object;
  providers?: any[];
  /** Whether Passport's guard stands in place of the library's, so that no rule applies. */
  isPassports?: boolean;
}

export const GUARDS: Record<string, Guard> = {
  'the guard': {},
  'a subclass that returns its own result': { options: { authentication: [OwnResult] } },
  passportAuthentication: {
    options: { authentication: [passportAuthentication('jwt', { challenge: 'Bearer' })] },
    providers: [JwtKeysStrategy],
  },
  "AuthGuard('jwt') on JwtKeysStrategy": {
    options: { global: false },
    providers: [ReadersOnly],
    isPassports: true,
  },
};

export const RECHECK_SECONDS = 15;

export type Server = 'http' | 'graphql' | 'ws' | 'socket.io' | 'grpc';

const IsOwner = {
  hasObjectPermission: ({ user }: AuthRequest, room: any) => room.owner === user?.id,
};

export async function startRooms(
  adapter: Adapter,
  guard: Guard,
  { server, isHandshakePublic }: { server: Server; isHandshakePublic?: boolean },
) {
  const [clock, store, bus] = [manualClock(), memoryStore(), new EventEmitter().setMaxListeners(0)];
  const users = new Map<string, any>();
  const rooms = new Map<string, { owner: string }>();
  const Guarded = () =>
    guard.isPassports
      ? applyDecorators(UseGuards(AnyTransportGuard))
      : Permissions(HasGroup('reader'), or(IsAdminUser, IsOwner));
  const Check = (): ParameterDecorator => (guard.isPassports ? () => undefined : CheckObject());
  const enter = async (id: string, check?: ObjectCheck) => check?.(rooms.get(id));

  @Controller('rooms/:id')
  class RoomController {
    @Post()
    @Guarded()
    async read(@Param('id') id: string, @Check() check?: ObjectCheck) {
      await enter(id, check);
      return 'news';
    }
    @Sse()
    @Guarded()
    async follow(@Param('id') id: string, @Check() check?: ObjectCheck) {
      await enter(id, check);
      return fromEvent(bus, id).pipe(map(() => ({ data: 'news' })));
    }
  }

  @Resolver()
  class RoomResolver {
    @Query(() => String)
    @Guarded()
    async read(@Args('id') id: string, @Check() check?: ObjectCheck) {
      await enter(id, check);
      return 'news';
    }
    @Mutation(() => String)
    @Guarded()
    async touch(@Args('id') id: string, @Check() check?: ObjectCheck) {
      await enter(id, check);
      return 'news';
    }
    @Subscription(() => String, { resolve: () => 'news' })
    @Guarded()
    async follow(@Args('id') id: string, @Check() check?: ObjectCheck) {
      await enter(id, check);
      return on(bus, id);
    }
  }

  @WebSocketGateway()
  class RoomGateway {
    @WebSocketServer() io: any;

    @(isHandshakePublic ? Public() : applyDecorators())
    handleConnection(client: any, request: object) {
      client.upgradeRequest = request;
    }
    @SubscribeMessage('join')
    @Guarded()
    async join(
      @ConnectedSocket() client: any,
      @MessageBody() id: string,
      @Check() check?: ObjectCheck,
    ) {
      await enter(id, check);
      await client.join?.(id);
      bus.on(id, () =>
        server === 'ws' ? client.send('{"event":"news"}') : this.io.to(id).emit('news'),
      );
    }
  }

  @Controller()
  @(guard.isPassports ? UseFilters(new PassportGrpcFilter()) : applyDecorators())
  class RoomService {
    @GrpcMethod('Rooms')
    @Guarded()
    async read(@Payload('id') id: string, @Check() check?: ObjectCheck) {
      await enter(id, check);
      return { text: 'news' };
    }
    @GrpcMethod('Rooms')
    @Guarded()
    async follow(@Payload('id') id: string, @Check() check?: ObjectCheck) {
      await enter(id, check);
      return fromEvent(bus, id).pipe(map(() => ({ text: 'news' })));
    }
    @GrpcStreamCall('Rooms')
    @Guarded()
    async chatCall(@Payload() call: any, @Check() check?: ObjectCheck) {
      const [{ id }] = await once(call, 'data');
      await enter(id, check);
      bus.on(id, () => call.write({ text: 'news' }));
    }
  }

  let microservice: object | undefined;
  const isGateway = server === 'ws' || server === 'socket.io';
  const subscriptions = { 'graphql-ws': true };
  const running = await startApp(adapter, {
    options: {
      keys: managedKeys({ alg: 'ES256', encryptWith: newSecret() }),
      users: { findById: (id: string) => users.has(id) && { ...users.get(id) } },
      clock: clock.now,
      store,
      revocation: true,
      jwt: { cookie: true },
      socketRecheck: RECHECK_SECONDS,
      storeTimeout: '1m',
      ...(server === 'grpc' && { contexts: { rpc: 'grpc' } }),
      ...guard.options,
    },
    imports:
      server === 'graphql' ? [graphql({ subscriptions, allowBatchedHttpRequests: true })] : [],
    controllers: server === 'http' ? [RoomController] : server === 'grpc' ? [RoomService] : [],
    providers: [
      ...(guard.providers ?? []),
      ...(server === 'graphql' ? [RoomResolver] : isGateway ? [RoomGateway] : []),
    ],
    async main(app) {
      if (server === 'ws') app.useWebSocketAdapter(new WsAdapter(app));
      if (server !== 'grpc') return;
      // Only the global filter can format the library's errors under Passport's guard.
      microservice = app.connectMicroservice(GRPC, { inheritAppConfig: guard.isPassports });
      await app.startAllMicroservices();
    },
  });
  const grpc = microservice && grpcClient(microservice);
  return { ...running, grpc, clock, store, bus, users, rooms };
}

export type Rooms = Awaited<ReturnType<typeof startRooms>>;
