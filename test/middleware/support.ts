import { Controller, Get, type INestApplication, Module, type NestModule } from '@nestjs/common';
import { PipelineMiddleware, RouteAudit } from 'nestjs-jwt-keys';
import { actingAs } from 'nestjs-jwt-keys/testing';
import { newSecret, userTable } from '../support/fixtures.js';

export const users = userTable();
export const BASE = { keys: [{ secret: newSecret() }], users };
export const VERSIONED = {
  ...BASE,
  versioning: { scheme: 'path' as const, allowed: ['v1', 'v2'] },
};

@Controller('songs')
export class Songs {
  @Get()
  list() {
    return [];
  }
}

export const gate = (app: INestApplication, options?: any) =>
  app.get(PipelineMiddleware).create(options);

export const as = async (app: INestApplication, name: string) => ({
  headers: await actingAs(app, users.named(name)),
});

/** Middleware that responds by itself, through Node's response. */
export function dashboard(_request: any, response: any) {
  response.end('dashboard');
}

/** A module whose `configure` is this function. */
export function configuring(
  configure: (
    consumer: Parameters<NestModule['configure']>[0],
    pipeline: PipelineMiddleware,
  ) => void,
) {
  @Module({})
  class Configuring implements NestModule {
    constructor(private readonly pipeline: PipelineMiddleware) {}

    configure(consumer: Parameters<NestModule['configure']>[0]) {
      configure(consumer, this.pipeline);
    }
  }
  return Configuring;
}

/** One line for each mount: its method, its path, its name and the middleware that guards it. */
export async function mountLines(app: INestApplication) {
  return (await app.get(RouteAudit).mounts()).map(({ method, path, name, guardedBy }) => {
    const gates = guardedBy.map((one) => one.name.replace('PipelineMiddleware', ''));
    return `${method} ${path} ${name} ${gates.join() || 'open'}`;
  });
}

export const warningsIn = (logs: string[]) => logs.filter((line) => line.startsWith('warn:'));
