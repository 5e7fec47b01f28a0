import { memoryStore, PipelineMiddleware, ThrottleService } from 'nestjs-jwt-keys';
import { expect, it } from 'vitest';
import { startWith } from './support.js';

const namedThrottles = { burst: { limit: 3, ttl: '1m' } };

/** Mounts one middleware for each path, with that path's `throttles`. */
const start = (options: object, mounts: Record<string, any[] | undefined>) =>
  startWith('express', options, {
    main(app) {
      for (const [path, throttles] of Object.entries(mounts)) {
        const gate = app.get(PipelineMiddleware).create({ throttles });
        app.use(path, gate, (_: unknown, response: any) => response.end());
      }
    },
  });

it('applies named limits to middleware, whose throttles work like a decorator', async () => {
  const mounts = { '/a': undefined, '/b': ['9/min'], '/c': [{ burst: { limit: 1 } }], '/d': [] };
  const { app, admitted } = await start({ namedThrottles }, mounts);
  expect(await Promise.all(Object.keys(mounts).map((path) => admitted(path)))).toEqual([
    3, 3, 1, 10,
  ]);
  await app.get(ThrottleService).reset('burst', '127.0.0.1');
  expect(await admitted('/a')).toBe(3);
});

it("stops start-up for a middleware's limit that cannot work", async () => {
  const mounts = { '/a': [{ other: { limit: 1, ttl: 1000, blockDuration: 1000 } }] };
  await expect(start({ namedThrottles }, mounts)).rejects.toThrow("has no 'other'");
  await expect(start({ throttleStore: { ...memoryStore() } }, mounts)).rejects.toThrow(
    'does not support blockDuration',
  );
});
