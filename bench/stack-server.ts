import './steady-next-tick.js';
import 'reflect-metadata';
import { Session } from 'node:inspector/promises';
import type { AddressInfo } from 'node:net';
import { Controller, Get, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { serve } from './process.js';
import type { StackSetup } from './setup.js';
import { type StackName, STACKS } from './stacks.js';

await serve(async (setup: StackSetup & { stack: StackName }) => {
  const stack = STACKS[setup.stack];
  const { decorator, actions, ...wiring } = await stack.wire(setup);

  @Controller()
  class TrivialController {}
  for (let index = 0; index < (stack.routes ?? 1); index++) {
    const [name, descriptor] = [`route${index}`, { value: () => ({ ok: true }) }];
    Object.defineProperty(TrivialController.prototype, name, descriptor);
    Get(`r${index}`)(TrivialController.prototype, name, descriptor);
    decorator?.(TrivialController.prototype, name, descriptor);
  }
  @Module({ ...wiring, controllers: [TrivialController] })
  class BenchModule {}

  const adapter = setup.platform === 'express' ? new ExpressAdapter() : new FastifyAdapter();
  const app = await NestFactory.create(BenchModule, adapter, { logger: ['error'] });
  await app.listen(0, '127.0.0.1');

  const inspector = new Session();
  const answers = {
    ...actions?.(app),
    cpuUsage: () => process.cpuUsage(),
    async startProfile() {
      inspector.connect();
      await inspector.post('Profiler.enable');
      return inspector.post('Profiler.start');
    },
    stopProfile: () => inspector.post('Profiler.stop'),
  };
  return { port: (app.getHttpServer().address() as AddressInfo).port, answers };
});
