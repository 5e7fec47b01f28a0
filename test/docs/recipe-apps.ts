// Runs the blocks of docs/recipes.md, on top of the application that the tutorial ends with.
import { createHash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { basename } from 'node:path';
import { text } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { loadAppModule, packagesOf } from '../authentication/passport-steps.js';
import { applyDiff, type Sources } from './diffs.js';
import { type Page, readPage } from './markdown.js';

function withBlocks(sources: Sources, blocks: Page['blocks']): Sources {
  return blocks.reduce((all, { language, code }) => {
    if (language === 'diff') return applyDiff(all, code);
    const name = /^\/\/ (src\/\S+)\n/.exec(code)?.[1];
    return name === undefined ? all : { ...all, [name]: code };
  }, sources);
}

/** Returns `sources` with the files and the changes of the recipe under that heading. */
export function withRecipe(
  heading: string,
  sources: Sources = {},
  page = 'docs/recipes.md',
): Sources {
  const { prose, blocks } = readPage(page);
  const headingAbove = (line: number) =>
    prose
      .split('\n', line)
      .filter((one) => one.startsWith('## '))
      .at(-1);
  return withBlocks(
    sources,
    blocks.filter(({ line }) => headingAbove(line) === `## ${heading}`),
  );
}

export const tutorial = () => withBlocks({}, readPage('docs/tutorial.md').blocks);

// Real hashes have their own tests, and would make each login here take a quarter of a second.
export const cheapHashes = {
  hashPassword: async (password: string) => `hash of ${password}`,
  verifyPassword: async (password: string, hash?: string) => hash === `hash of ${password}`,
};

/** Runs `main` beside the sources, and returns its `AppModule` export. */
export async function load(sources: Sources, main: string, replaced: Record<string, object> = {}) {
  // `loadAppModule` reads one folder, so the folders are dropped from names and imports.
  const flat: Sources = {};
  for (const [name, code] of Object.entries({ ...sources, 'app.module.ts': main })) {
    flat[basename(name)] = code.replaceAll(/from '\.[^']*\//g, "from './");
  }
  const packages: Record<string, object> = {};
  for (const name of packagesOf(flat)) {
    packages[name] = { __esModule: true, ...(await import(name)), ...replaced[name] };
  }
  return loadAppModule(flat, packages);
}

/** Starts a mock of Google's token and profile endpoints. It checks the PKCE secret. */
export async function startGoogle() {
  const grants = new Map<string, { challenge: string | null; profile: object }>();
  const server = createServer(async (request, response) => {
    const { pathname, searchParams } = new URL(request.url!, 'http://127.0.0.1');
    const form = new URLSearchParams(await text(request));
    response.setHeader('content-type', 'application/json');
    if (pathname === '/userinfo') {
      response.end(JSON.stringify(grants.get(searchParams.get('access_token')!)?.profile));
      return;
    }
    const hash = createHash('sha256').update(form.get('code_verifier') ?? '');
    const isValid = grants.get(form.get('code')!)?.challenge === hash.digest('base64url');
    response.statusCode = isValid ? 200 : 400;
    response.end(
      JSON.stringify(isValid ? { access_token: form.get('code') } : { error: 'invalid_grant' }),
    );
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return {
    urls: {
      authorizationURL: `${url}/authorize`,
      tokenURL: `${url}/token`,
      userProfileURL: `${url}/userinfo`,
    },
    /** Does what the consent page does, and returns the path that the browser goes back to. */
    consent(location: string, profile: object): string {
      const asked = new URL(location).searchParams;
      const code = randomUUID();
      grants.set(code, { challenge: asked.get('code_challenge'), profile });
      const { pathname } = new URL(asked.get('redirect_uri')!);
      return `${pathname}?code=${code}&state=${asked.get('state')}`;
    },
  };
}
