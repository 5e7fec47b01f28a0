import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

/** These mock modules, or fill Passport's or GraphQL's registry, so each gets a new process. */
const ISOLATED = [
  '{libs,src}/**/*.spec.ts',
  'test/{audit,events,transports,ways-in}/**/*.spec.ts',
  'test/authentication/{from-passport,passport,sessions}.spec.ts',
];

/**
 * These run other processes, a browser or a bundler, or stop and freeze servers. They take minutes,
 * so `npm run test:system` runs them, and `npm test` does not.
 */
const SYSTEM = [
  'test/{example,replicas}/**/*.spec.ts',
  'test/authentication/{browser,django}.spec.ts',
  'test/from-django/simplejwt.spec.ts',
  'test/module/bundles.spec.ts',
  'test/records/{logout-all,lost-responses}.spec.ts',
  'test/stores/{postgres-failures,redis-failover,redis-failures}.spec.ts',
];

// Files that share a process do not each spend seconds on importing Nest.
const SHARED_PROCESS = { isolate: false, setupFiles: ['scripts/between-test-files.js'] };

export default defineConfig({
  resolve: { tsconfigPaths: true },
  test: {
    env: { NODE_ENV: 'test' },
    setupFiles: ['reflect-metadata'],
    // Many tests wait for a server or a child process, so even two cores are worth three workers.
    maxWorkers: Math.max(3, availableParallelism() - 1),
    testTimeout: 60_000,
    hookTimeout: 120_000,
    projects: [
      { extends: true, test: { name: 'isolated', include: ISOLATED } },
      {
        extends: true,
        test: {
          ...SHARED_PROCESS,
          name: 'shared',
          include: ['test/**/*.spec.ts'],
          // test/package needs the registry and minutes: `npm run test:package`.
          exclude: [...ISOLATED, ...SYSTEM, 'test/package/**'],
        },
      },
      { extends: true, test: { ...SHARED_PROCESS, name: 'system', include: SYSTEM } },
    ],
  },
});
