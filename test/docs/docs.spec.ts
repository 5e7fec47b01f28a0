import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { ENTRY_POINTS, hoversOf, problemOf, sourcesWithExamples } from './hovers.js';
import { allPages, brokenLinks, parsePage, ROOT } from './markdown.js';
import { programOf, snippetsOf, typeErrors } from './snippets.js';

const pages = allPages();
const examples = sourcesWithExamples();

const faulty = parsePage(
  'docs/faulty.md',
  [
    '# The `jwt` option',
    '[good](#the-jwt-option), [good](../LICENSE), `[code](nowhere.md)`',
    '[bad](#a-comment), [bad](nowhere.md)',
    '[bad](keys.md#no-such-heading)',
    '```sh',
    '# A comment',
    '```',
    '- In a list:',
    '  ```ts',
    "  import { JwtKeysModule } from 'nestjs-jwt-keys';",
    '  JwtKeysModule.forRoot({ insistOnKid: 1 });',
    '  ```',
    '```ts',
    'JwtKeysModule.forRoot({});',
    '```',
  ].join('\n'),
);

let program: ReturnType<typeof programOf>;
beforeAll(() => void (program = programOf([...pages, ...examples, faulty], ENTRY_POINTS)));

const MOST_USED = `JwtKeysModule.forRoot JwtKeysModule.forRootAsync Public OptionalAuth Roles
  Permissions Authentication Throttle SkipThrottle CurrentUser CurrentAuth CheckObject
  IsAuthenticated HasRole HasPermission HasScope or Permission Authenticator UserProvider
  TokenService TokenService.kind LoginService RevocationService ApiTokenService
  TokenAuthentication PermissionService ThrottleService PipelineMiddleware UserCache
  hashPassword verifyPassword keyRingFile managedKeys memoryStore redisStore postgresStore onEvent
  createOpenApiDocument actingAs overrideOptions JwtKeysConfig.issuers JwtKeysConfig.refreshTokens
  JwtKeysConfig.versioning`.split(/\s+/);

describe('the hovers', () => {
  it('have a whole sentence for each export and member, and the default of each option', () => {
    const hovers = hoversOf(program);
    expect(hovers.map(({ name }) => name)).toContain('TokenOptions.expiresIn');
    expect(hovers.flatMap((hover) => problemOf(hover) ?? [])).toEqual([]);
  });

  it('are reported if they are missing, a fragment, or an option without its default', () => {
    const hover = { name: 'x', file: 'x.ts', examples: 0, isOption: true };
    expect(problemOf({ ...hover, text: 'It is off by default.' })).toBeUndefined();
    expect(problemOf({ ...hover, text: '' })).toMatch(/sentence/);
    expect(problemOf({ ...hover, text: 'Any user may.' })).toMatch(/sentence/);
    expect(problemOf({ ...hover, text: 'It turns the cache on.' })).toMatch(/default/);
  });

  it.for([
    ['How long a token is valid.', 'Sets how long a token is valid.'],
    ['Whether the request only reads.', 'Says whether the request only reads.'],
    ['When the token was created.', 'When the token expires, it is rejected.'],
    ['The options of `memoryStore`.', 'The options of `memoryStore` limit its size.'],
    ['The name of the cookie.', 'The name of the cookie has a prefix.'],
  ] as const)('are reported if they start with the label "%s"', ([label, sentence]) => {
    const hover = { name: 'x', file: 'x.ts', examples: 0, isOption: false };
    expect(problemOf({ ...hover, text: `${label} It has a use.` })).toMatch(/sentence/);
    expect(problemOf({ ...hover, text: sentence })).toBeUndefined();
  });

  it('have an example for what is used most', () => {
    const shown = hoversOf(program).flatMap(({ name, examples }) => (examples > 0 ? name : []));
    expect(MOST_USED.filter((name) => !shown.includes(name))).toEqual([]);
  });

  it.for(examples)('have examples that compile in $path', (source) => {
    expect(snippetsOf(source)).toHaveLength(source.prose.match(/@example/g)!.length);
    expect(typeErrors(program, source).join('\n')).toBe('');
  });
});

describe('the code in the docs', () => {
  it.for(pages.filter((page) => snippetsOf(page).length > 0))('compiles in $path', (page) => {
    expect(typeErrors(program, page).join('\n')).toBe('');
  });

  it('is checked block by block, and a fault is named by its page and line', () => {
    expect(typeErrors(program, faulty)).toEqual([
      expect.stringMatching(/^docs\/faulty.md:11: Type 'number' is not assignable/),
      "docs/faulty.md:14: Cannot find name 'JwtKeysModule'.",
    ]);
  });
});

describe('each promise in SECURITY.md', () => {
  const { prose } = pages.find(({ path }) => path === 'SECURITY.md')!;
  const promises = prose.split('## What is promised')[1]!.split('\n## ')[0]!.split('\n- ').slice(1);

  it.for(promises)('names tests that exist (%#)', (promise) => {
    const tests = [...promise.matchAll(/^ +- \[(.+)\]\((.+\.spec\.ts)\)$/gm)];
    expect(tests).not.toEqual([]);
    for (const [, title, file] of tests) {
      expect(readFileSync(join(ROOT, file!), 'utf8').includes(title!), title).toBe(true);
    }
  });
});

describe('the links in the docs', () => {
  it.for(pages)('resolve in $path', (page) => {
    expect(brokenLinks(page).join('\n')).toBe('');
  });

  it('are reported when the file or the heading is missing', () => {
    expect(brokenLinks(faulty)).toEqual([
      'docs/faulty.md:3: #a-comment: no such heading',
      'docs/faulty.md:3: nowhere.md: no such file',
      'docs/faulty.md:4: keys.md#no-such-heading: no such heading',
    ]);
  });
});
