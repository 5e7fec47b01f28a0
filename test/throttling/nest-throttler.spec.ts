import { Controller, type ExecutionContext, Get, type Type } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import * as theirs from '@nestjs/throttler';
import * as ours from 'nestjs-jwt-keys';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { type Adapter, ADAPTERS, type RunningApp, startApp } from '../support/app.js';
import { manualClock, newSecret } from '../support/fixtures.js';

type Decorators = Pick<typeof theirs, 'Throttle' | 'SkipThrottle'>;

const header = (context: ExecutionContext, name: string) =>
  context.switchToHttp().getRequest().headers[name];

/**
 * A step is a path, or the seconds to wait. After the path come the statuses of requests in a row:
 * `+` is 200, `-` is 429 and `!` is 500. Headers may follow.
 */
type Step = number | [path: string, statuses: string, headers?: Record<string, string>];

interface Scenario {
  limits: Record<string, any>;
  controllers(decorators: Decorators): Type[];
  cases: Record<string, Step[]>;
}

const ONE_DEFAULT: Scenario = {
  limits: {
    default: {
      limit: 3,
      ttl: 10_000,
      ignoreUserAgents: [/^monitor/g],
      skipIf: async (context: ExecutionContext) => header(context, 'x-internal') === 'yes',
    },
  },
  controllers({ Throttle, SkipThrottle }) {
    const set = (fields: object) => Throttle({ default: fields });
    const byPlan = (context: ExecutionContext) => (header(context, 'x-plan') === 'pro' ? 4 : 1);

    @Controller()
    class PlainController {
      @Get('a') a() {}
      @Get('b') b() {}
      @Get('item/:id') item() {}
      @Get('skipped') @SkipThrottle() skipped() {}
      @Get('limit') @set({ limit: 1 }) limit() {}
      @Get('ttl') @set({ ttl: 2000 }) ttl() {}
      @Get('long-block') @set({ limit: 1, blockDuration: 60_000 }) longBlock() {}
      @Get('short-block') @set({ limit: 2, blockDuration: 1000 }) shortBlock() {}
      @Get('no-block') @set({ limit: 2, blockDuration: 0 }) noBlock() {}
      @Get('plan') @set({ limit: byPlan }) plan() {}
      @Get('async')
      @set({ limit: async () => 2, ttl: async () => 5000, blockDuration: () => 20_000 })
      async() {}
      @Get('handler') @set({ limit: (c: ExecutionContext) => c.getHandler().name.length }) four() {}
      @Get('strings') @set({ limit: '2', ttl: '1000' }) strings() {}
      @Get('zero') @set({ limit: 0 }) zero() {}
      @Get('endless') @set({ limit: () => Infinity }) endless() {}
      @Get('nonsense') @set({ limit: () => 'many' }) nonsense() {}
      @Get('tracker') @set({ limit: 1, getTracker: (req: any) => req.headers.team }) tracker() {}
      @Get('shared-a') @set({ generateKey: (_: unknown, who: string) => `pool${who}` }) sharedA() {}
      @Get('shared-b') @set({ generateKey: (_: unknown, who: string) => `pool${who}` }) sharedB() {}
      @Get('twice') @set({ limit: 1 }) @set({ limit: 5, ttl: 1000 }) twice() {}
    }

    @Controller('class')
    @set({ limit: 2, ttl: 4000 })
    class LimitedController {
      @Get('a') a() {}
      @Get('b') b() {}
      @Get('higher') @set({ limit: 5 }) higher() {}
      @Get('skipped') @SkipThrottle({ default: true }) skipped() {}
    }

    @Controller('heir')
    class HeirController extends LimitedController {}

    @Controller('changed-heir')
    @set({ limit: 1 })
    class ChangedHeirController extends LimitedController {}

    @Controller('off')
    @SkipThrottle()
    class SkippedController {
      @Get('a') a() {}
      @Get('on') @SkipThrottle({ default: false }) on() {}
      @Get('changed') @set({ limit: 1 }) changed() {}
      @Get('both') @SkipThrottle({ default: false }) @set({ limit: 1 }) both() {}
    }
    return [
      PlainController,
      LimitedController,
      HeirController,
      ChangedHeirController,
      SkippedController,
    ];
  },
  // prettier-ignore
  cases: {
    'each handler has its own count': [['/a', '+++-'], ['/b', '+++-']],
    'parameters share the count': [['/item/1', '++'], ['/item/2', '+-']],
    'the window slides': [['/a', '++'], 6, ['/a', '+'], 4, ['/a', '++-']],
    'the block lasts for ttl by default': [['/a', '+++'], 9, ['/a', '-'], 9, ['/a', '-'], 1, ['/a', '+++-']],
    'a skipped handler': [['/skipped', '+++++']],
    'only the limit changes': [['/limit', '+-'], 9, ['/limit', '-'], 1, ['/limit', '+']],
    'only the ttl changes': [['/ttl', '+++-'], 2, ['/ttl', '+++-']],
    'a long block': [['/long-block', '+-'], 59, ['/long-block', '--'], 1, ['/long-block', '+-']],
    'a short block clears the count': [['/short-block', '++-'], 1, ['/short-block', '++-']],
    'no block': [['/no-block', '+'], 9, ['/no-block', '+-'], 1, ['/no-block', '+-']],
    'a function limit': [['/plan', '++++-', { 'x-plan': 'pro' }], 10, ['/plan', '+-']],
    'a block outlasts a higher limit': [['/plan', '+-'], ['/plan', '-', { 'x-plan': 'pro' }]],
    'async functions': [['/async', '++'], 5, ['/async', '++-'], 19, ['/async', '-'], 1, ['/async', '+']],
    'the handler in the context': [['/handler', '++++-']],
    'numbers as strings': [['/strings', '++-'], 1, ['/strings', '+']],
    'the limits 0 and Infinity': [['/zero', '--'], ['/endless', '+++++']],
    'a limit that is not a number': [['/nonsense', '!']],
    getTracker: [['/tracker', '+-', { team: 'red' }], ['/tracker', '+-', { team: 'blue' }]],
    generateKey: [['/shared-a', '++'], ['/shared-b', '+-'], ['/shared-a', '-']],
    skipIf: [['/a', '++++', { 'x-internal': 'yes' }], ['/a', '+++-']],
    ignoreUserAgents: [['/a', '++++', { 'user-agent': 'monitor/1' }], ['/a', '+++-', { 'user-agent': 'curl' }]],
    'the upper of two decorators': [['/twice', '+-'], 5, ['/twice', '-']],
    'a class limit': [['/class/a', '++-'], ['/class/b', '++-'], ['/class/skipped', '++++']],
    "a handler keeps its class's ttl": [['/class/higher', '+++++-'], 4, ['/class/higher', '+']],
    'a subclass inherits': [['/class/a', '++'], ['/heir/a', '++-'], 4, ['/heir/a', '+']],
    "a subclass hides its base's entry": [['/changed-heir/a', '+-'], 4, ['/changed-heir/a', '-']],
    'a skipped class': [['/off/a', '++++'], ['/off/changed', '++++']],
    'un-skipping': [['/off/on', '+++-'], ['/off/both', '+-']],
  },
};

const SEVERAL: Scenario = {
  limits: {
    short: { limit: 2, ttl: 1000 },
    default: { limit: 4, ttl: 10_000 },
    long: { limit: 6, ttl: 60_000, blockDuration: 120_000 },
  },
  controllers({ Throttle, SkipThrottle }) {
    @Controller()
    class NamesController {
      @Get('all') all() {}
      @Get('short') @Throttle({ short: { limit: 10 } }) short() {}
      @Get('two') @Throttle({ short: { limit: 10 }, default: { limit: 10 } }) two() {}
      @Get('skip-short') @SkipThrottle({ short: true }) skipShort() {}
      @Get('only-short') @SkipThrottle({ default: true, long: true }) onlyShort() {}
      @Get('mixed') @SkipThrottle({ short: true }) @Throttle({ default: { limit: 5 } }) mixed() {}
    }

    @Controller('class')
    @SkipThrottle({ short: true, default: true })
    @Throttle({ long: { limit: 5 } })
    class PartlySkippedController {
      @Get('a') a() {}
      @Get('on') @SkipThrottle({ default: false }) on() {}
      @Get('none') @SkipThrottle({ long: true }) none() {}
    }
    return [NamesController, PartlySkippedController];
  },
  // prettier-ignore
  cases: {
    'all names apply': [['/all', '++-'], 1, ['/all', '++'], 1, ['/all', '-'], 10, ['/all', '++'], 1, ['/all', '-'], 119, ['/all', '-'], 1, ['/all', '+']],
    'changing one name keeps the others': [['/short', '++++-']],
    'changing two names': [['/two', '++++++-']],
    'skipping one name': [['/skip-short', '++++-']],
    'skipping two names': [['/only-short', '++-'], 1, ['/only-short', '++'], 1, ['/only-short', '++'], 1, ['/only-short', '++']],
    'skipping one name and changing another': [['/mixed', '+++++-']],
    'skips of a class and of a handler': [['/class/a', '+++++-'], ['/class/on', '++++-'], ['/class/none', '+++++++']],
  },
};

/** Starts the real package, and this library with each package's decorators, on one clock. */
async function startAll(adapter: Adapter, { limits, controllers }: Omit<Scenario, 'cases'>) {
  const clock = manualClock();
  const now = vi.spyOn(Date, 'now').mockImplementation(clock.now);
  onTestFinished(() => now.mockRestore());
  const list = Object.entries(limits).map(([name, fields]) => ({ name, ...fields }));
  const real = await startApp(adapter, {
    imports: [theirs.ThrottlerModule.forRoot(list)],
    providers: [{ provide: APP_GUARD, useClass: theirs.ThrottlerGuard }],
    controllers: controllers(theirs),
  });
  const options = { keys: [{ secret: newSecret() }], permissions: [], namedThrottles: limits };
  const own = await startApp(adapter, { options, controllers: controllers(ours as any) });
  const imported = await startApp(adapter, { options, controllers: controllers(theirs) });

  /** Returns the steps, with the statuses that the application really sent. */
  const play = async (app: RunningApp, steps: Step[]) => {
    clock.advance(1000);
    const played = structuredClone(steps);
    for (const step of played) {
      if (typeof step === 'number') {
        clock.advance(step);
        continue;
      }
      let statuses = '';
      while (statuses.length < step[1].length) {
        const { status } = await app.get(step[0], { headers: step[2] });
        statuses += { 200: '+', 429: '-', 500: '!' }[status] ?? status;
      }
      step[1] = statuses;
    }
    return played;
  };
  return { real, own, imported, play };
}

describe.each(ADAPTERS)('namedThrottles beside the real @nestjs/throttler, on %s', (adapter) => {
  it.each([
    ['one default limit', ONE_DEFAULT],
    ['three names', SEVERAL],
  ])('gives the same statuses with %s', async (_, scenario) => {
    const { play, ...apps } = await startAll(adapter, scenario);
    for (const [title, steps] of Object.entries(scenario.cases)) {
      for (const [name, app] of Object.entries(apps)) {
        expect.soft(await play(app, steps), `${title} (${name})`).toEqual(steps);
      }
    }
  });
});

it('differs from @nestjs/throttler in what a bare skip and a rejected request do', async () => {
  const { real, own, imported, play } = await startAll('express', {
    limits: {
      short: { limit: 3, ttl: 10_000, blockDuration: 0 },
      long: { limit: 2, ttl: 20_000, blockDuration: 0 },
    },
    controllers({ SkipThrottle }) {
      @Controller()
      class DifferentController {
        @Get('bare') @SkipThrottle() bare() {}
        @Get('both') both() {}
      }
      return [DifferentController];
    },
  });
  const bare: Step[] = [['/bare', '+++']];
  expect(await play(own, bare)).toEqual(bare);
  for (const app of [real, imported]) expect(await play(app, bare)).toEqual([['/bare', '++-']]);

  // There, `short` counts the requests that `long` rejects.
  const retries: Step[] = [['/both', '++'], 19, ['/both', '---'], 1, ['/both', '+']];
  expect(await play(own, retries)).toEqual(retries);
  expect((await play(real, retries)).at(-1)).toEqual(['/both', '-']);
});
