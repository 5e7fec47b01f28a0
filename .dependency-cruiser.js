// The library's layers, from the top down. A module may import only from its own folder and from
// the rows below its own. docs/architecture.md says what each folder does.
export const LAYERS = [
  ['index.ts', 'cli', 'passport', 'swagger', 'testing'],
  ['module'],
  ['audit'],
  ['endpoints', 'transports/transport-handlers.ts'],
  ['middleware', 'transports/all-transports.ts'],
  ['transports/graphql', 'transports/websockets', 'transports/rpc', 'http', 'logins'],
  ['transports/contract', 'version-routing', 'caching', 'permission-service'],
  ['startup', 'connections', 'decorators', 'token-kinds'],
  ['pipeline'],
  ['declarations', 'decisions'],
  ['versioning', 'authentication', 'permissions', 'throttling'],
  ['api-tokens'],
  ['request'],
  ['devices', 'issuers'],
  ['tokens'],
  ['keys/index.ts'],
  ['keys/managed'],
  ['keys/sources'],
  ['keys/ring', 'records'],
  ['keys/parsing', 'stores'],
  ['options', 'third-party'],
  ['errors', 'users', 'policies'],
  ['reporting', 'time', 'async'],
  ['type-guards.ts', 'digest.ts', 'flat-string.ts'],
];

const SOURCE = 'libs/jwt-keys/src';

/** A pattern that matches these files, and every file below these folders. */
const within = (names) => `^${SOURCE}/(${names.join('|').replaceAll('.', '\\.')})(/|$)`;

const layerRules = LAYERS.flatMap((row, index) =>
  row.map((name) => ({
    name: 'layers',
    comment: 'Import only from the rows below your own, in .dependency-cruiser.js.',
    severity: 'error',
    from: { path: within([name]), pathNot: '\\.spec\\.ts$' },
    to: { path: within(LAYERS.slice(0, index + 1).flat()), pathNot: within([name]) },
  })),
);

export default {
  forbidden: [
    ...layerRules,
    {
      name: 'no-cycle',
      comment: 'Modules must not import each other, not even for types.',
      severity: 'error',
      from: {},
      to: { circular: true },
    },
    {
      name: 'unlisted-folder',
      comment: 'Add the folder to a row of LAYERS, in .dependency-cruiser.js.',
      severity: 'error',
      // This form of rule matches a module even if it imports nothing and nothing imports it.
      module: {
        path: `^${SOURCE}/`,
        pathNot: within(LAYERS.flat()),
        numberOfDependentsLessThan: 100,
      },
      from: {},
    },
    {
      name: 'private-import',
      comment: "Import another package's private files only in third-party/.",
      severity: 'error',
      from: { path: `^${SOURCE}/`, pathNot: [within(['third-party']), '\\.spec\\.ts$'] },
      to: {
        path: 'node_modules/@nestjs/[^/]+/',
        pathNot: '/@nestjs/[^/]+/(dist/)?index\\.(js|d\\.ts)$',
      },
    },
  ],
  options: {
    tsPreCompilationDeps: true,
    tsConfig: { fileName: 'tsconfig.json' },
    doNotFollow: { path: 'node_modules' },
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['import', 'node'] },
  },
};
