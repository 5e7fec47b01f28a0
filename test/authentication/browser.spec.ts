import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Controller, Get, Header, Post } from '@nestjs/common';
import { CurrentUser, memoryStore, Public } from 'nestjs-jwt-keys';
import { type Browser, chromium, type Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { ADAPTERS } from '../support/app.js';
import { describeWith, findProgram } from '../support/programs.js';
import { MEMBER, startWith } from './support.js';

const CHROMIUM = { name: 'Chromium', path: findProgram('chromium'), packages: 'chromium' };
const QUIET =
  '--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync';

const forms = (target: string, username: string) => `<!doctype html>
  <form method="post" action="${target}/auth/token">
    <input name="username" value="${username}">
    <input name="password" value="${username}-password">
    <button id="login">Log in</button>
  </form>
  <form method="post" action="${target}/orders"><button id="order">Order</button></form>`;

@Controller()
class ShopController {
  readonly orders: string[] = [];

  @Get('shop')
  @Public()
  @Header('content-type', 'text/html')
  page() {
    return forms('', 'member');
  }

  @Post('orders')
  order(@CurrentUser() user: any) {
    return { count: this.orders.push(user.username) };
  }
}

/** Another port of the same host: another origin, to which SameSite does not apply. */
async function startOtherOrigin() {
  const server = createServer((request, response) => {
    const target = new URL(request.url!, 'http://127.0.0.1').searchParams.get('target') ?? '';
    response.setHeader('content-type', 'text/html').end(forms(target, 'other'));
  }).listen(0, '127.0.0.1');
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, 'listening');
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

async function submit(page: Page, url: string, button: string) {
  await page.goto(url);
  const [response] = await Promise.all([
    page.waitForResponse((one) => one.request().method() === 'POST'),
    page.waitForURL((now) => now.href !== url),
    page.click(button),
  ]);
  const { cookie = '' } = await response.request().allHeaders();
  return { status: response.status(), sentCookie: cookie.includes('jwt=') };
}

/** Posts from a script of the page, and returns all that the script can read. */
function post(page: Page, url: string, call: { json?: object; token?: string } = {}) {
  return page.evaluate(
    async ({ to, json, token }) => {
      const response = await fetch(to, {
        method: 'POST',
        credentials: 'include',
        headers: {
          ...(json && { 'content-type': 'application/json' }),
          ...(token && { authorization: `Bearer ${token}` }),
        },
        body: json && JSON.stringify(json),
      });
      const text = await response.text();
      const { cookie } = (globalThis as any).document;
      const headers = [...response.headers];
      return { status: response.status, body: text && JSON.parse(text), headers, cookie };
    },
    { to: url, ...call },
  );
}

describeWith(CHROMIUM, 'cookies in Chromium', () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: CHROMIUM.path, args: QUIET.split(' ') });
  });
  afterAll(() => browser.close());

  describe.each(ADAPTERS)('on %s', (adapter) => {
    it('works from our own and a trusted origin, and not from another', async () => {
      const [other, trusted] = [await startOtherOrigin(), await startOtherOrigin()];
      const app = await startWith(
        adapter,
        { endpoints: true, jwt: { cookie: true, refreshWindow: '1h' }, trustedOrigins: [trusted] },
        { controllers: [ShopController] },
      );
      const page = await browser.newPage();
      onTestFinished(() => page.close());
      const shop = `${app.url}/shop`;
      const at = (origin: string) => `${origin}/?target=${app.url}`;
      const script = async (path: string) => {
        await page.goto(shop);
        return page.evaluate(async (to) => (await fetch(to, { method: 'POST' })).status, path);
      };

      expect(await submit(page, shop, '#order')).toEqual({ status: 401, sentCookie: false });
      expect((await submit(page, shop, '#login')).status).toBe(200);
      expect(await submit(page, shop, '#order')).toEqual({ status: 201, sentCookie: true });
      expect(await script('/auth/refresh')).toBe(200);
      expect(await page.evaluate('document.cookie')).toBe('');

      expect(await submit(page, at(other), '#order')).toEqual({ status: 403, sentCookie: true });
      expect((await submit(page, at(other), '#login')).status).toBe(403);
      expect((await submit(page, at(trusted), '#order')).status).toBe(201);

      expect(await script('/auth/logout')).toBe(204);
      expect(await submit(page, shop, '#order')).toEqual({ status: 401, sentCookie: false });
      expect(app.app.get(ShopController).orders).toEqual(['member', 'member']);
    });

    it.each([
      { name: 'alone', hasJwtCookie: false },
      { name: 'with the JWT cookie', hasJwtCookie: true },
    ])('keeps two tabs logged in by the refresh cookie $name', async ({ hasJwtCookie }) => {
      const other = await startOtherOrigin();
      // A refresh waits here for the other tab's refresh, so that both carry the same cookie.
      let held: (() => void)[] | undefined;
      const cookiesSent: { url: string; cookie: string }[] = [];
      const watch = ({ originalUrl: url, method, headers }: any, _: unknown, next: () => void) => {
        if (method === 'POST') cookiesSent.push({ url, cookie: headers.cookie ?? '' });
        if (held === undefined || url !== '/auth/refresh') return next();
        if (held.push(next) === 2) held.forEach((release) => release());
      };
      const app = await startWith(
        adapter,
        {
          endpoints: true,
          store: memoryStore(),
          jwt: { expiresIn: '5m', cookie: hasJwtCookie },
          refreshTokens: { cookie: true },
        },
        {
          controllers: [ShopController],
          main: (nest) => {
            // CORS lets every origin read responses, so only the cross-site check protects them.
            nest.enableCors({ origin: true, credentials: true });
            nest.use(watch);
          },
        },
      );
      const context = await browser.newContext();
      onTestFinished(() => context.close());
      const open = async (url: string) => {
        const page = await context.newPage();
        await page.goto(url);
        return page;
      };
      const [first, second] = [await open(`${app.url}/shop`), await open(`${app.url}/shop`)];

      const seenByScripts: unknown[] = [];
      const refreshTokens = new Set<string>();
      const refreshCookies = async () =>
        (await context.cookies()).filter(({ name }) => name !== 'jwt');
      const call: typeof post = async (page, path, options) => {
        const result = await post(page, app.url + path, options);
        seenByScripts.push(result);
        for (const { value } of await refreshCookies()) refreshTokens.add(value);
        return result;
      };
      const order = async (page: Page, { body }: { body: any }) =>
        (await call(page, '/orders', hasJwtCookie ? {} : { token: body.access_token })).status;

      const login = await call(first, '/auth/token', { json: MEMBER });
      expect(await order(first, login)).toBe(201);
      app.clock.advance(301);
      expect(await order(first, login)).toBe(401);

      held = [];
      const both = await Promise.all([first, second].map((tab) => call(tab, '/auth/refresh')));
      held = undefined;
      expect(both.map(({ status }) => status)).toEqual([200, 200]);
      expect(cookiesSent.at(-1)).toEqual(cookiesSent.at(-2));
      expect([await order(first, both[0]!), await order(second, both[1]!)]).toEqual([201, 201]);

      // After the grace period, only the newest refresh token works.
      app.clock.advance(301);
      const renewed = await call(second, '/auth/refresh');
      expect(await order(second, renewed)).toBe(201);

      const before = await refreshCookies();
      await first.goto(other);
      for (const path of ['/auth/refresh', '/auth/logout']) {
        const { status, body } = await call(first, path);
        expect([status, body.code]).toEqual([403, 'cross_site_request']);
        expect(cookiesSent.at(-1)!.cookie).toContain(before[0]!.value);
      }
      expect(await refreshCookies()).toEqual(before);
      expect(await order(second, renewed)).toBe(201);

      // A page under the cookie's own path cannot read the cookie either.
      await first.route('**/auth/refresh/page', (route) => route.fulfill({ body: '<p>' }));
      await first.goto(`${app.url}/auth/refresh/page`);
      expect(await first.evaluate('document.cookie')).toBe('');

      app.clock.advance(301);
      expect((await call(second, '/auth/logout')).status).toBe(204);
      expect(await context.cookies()).toEqual([]);
      expect((await call(first, '/auth/refresh')).status).toBe(401);
      const cookie = `${before[0]!.name}=${before[0]!.value}`;
      expect((await app.post('/auth/refresh', { headers: { cookie } })).status).toBe(401);

      expect(refreshTokens.size).toBe(3);
      const receivers = cookiesSent.filter((sent) =>
        [...refreshTokens].some((token) => sent.cookie.includes(token)),
      );
      expect(new Set(receivers.map(({ url }) => url))).toEqual(
        new Set(['/auth/refresh', '/auth/logout']),
      );
      for (const token of refreshTokens) expect(JSON.stringify(seenByScripts)).not.toContain(token);
    });
  });
});
