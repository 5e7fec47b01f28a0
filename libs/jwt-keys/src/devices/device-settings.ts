import type { Awaitable } from '../async/awaitable.js';
import { TokenRefused } from '../errors/refusals.js';
import { CookieSettings } from '../options/cookie-settings.js';
import type { OptionReader } from '../options/option-reader.js';
import type { AuthUser } from '../users/user.js';

/** The two options configure one mechanism. These are their differences. */
const MODES = {
  devices: { idleOption: 'idle', idleDays: 7, rotate: false, token: 'permanent' },
  refreshTokens: { idleOption: 'expiresIn', idleDays: 30, rotate: true, token: 'refresh' },
} as const;

type Exchange = (token: string, request?: object) => Awaitable<AuthUser | null | undefined>;

/** The `devices` or `refreshTokens` option, validated. Durations are in milliseconds. */
export class DeviceSettings {
  readonly enabled: boolean;
  /** The name of the option that was read. */
  readonly option: keyof typeof MODES;
  readonly idleMs: number;
  readonly maxAgeMs: number;
  readonly accuracyMs: number;
  readonly maxPerUser: number;
  readonly rotate: boolean;
  readonly graceMs: number;
  readonly onReuse: 'logout' | 'refuse';
  readonly exchange: Exchange | undefined;
  readonly cookie: CookieSettings | undefined;

  constructor(options: OptionReader) {
    const hasBoth = Object.keys(MODES).filter((name) => options.value(name)).length > 1;
    if (hasBoth) {
      options.addError(
        'refreshTokens',
        'cannot be combined with `devices`. Remove `devices`: its permanent tokens keep working ' +
          'as refresh tokens.',
      );
    }
    const pair = options.feature('refreshTokens');
    const given = pair ?? options.feature('devices');
    this.option = pair ? 'refreshTokens' : 'devices';
    const { idleOption, idleDays, rotate } = MODES[this.option];
    const idle = given?.duration(idleOption) ?? idleDays * 86_400;
    const accuracy = given?.duration('accuracy', 0) ?? Math.min(1800, idle / 10);
    if (accuracy >= idle) {
      given?.addError(
        'accuracy',
        `must be shorter than \`${idleOption}\`, or a device in use would expire. Remove ` +
          '`accuracy` to use its default.',
      );
    }
    this.enabled = given !== undefined;
    this.idleMs = idle * 1000;
    this.accuracyMs = accuracy * 1000;
    this.maxAgeMs = (given?.duration('maxAge') ?? Infinity) * 1000;
    this.maxPerUser = given?.integer('maxPerUser', 1) ?? 50;
    this.rotate = given?.boolean('rotate') ?? rotate;
    this.graceMs = (given?.duration('grace', 0) ?? 30) * 1000;
    this.onReuse = given?.oneOf('onReuse', ['logout', 'refuse']) ?? 'logout';
    this.exchange = given?.callback('exchange');
    this.cookie = pair && CookieSettings.read(pair, { name: 'refresh_token' });
    if (this.onReuse === 'refuse' && !this.rotate) {
      given?.addError('onReuse', 'has no effect without rotation. Add `rotate: true`.');
    }
  }

  get hasRefreshTokens(): boolean {
    return this.option === 'refreshTokens';
  }

  /** Whether only one of the requests that send a token at the same time may succeed. */
  get isSingleUse(): boolean {
    return this.onReuse === 'refuse' && this.graceMs === 0;
  }

  /** Returns the time at which a login expires unless it is used again. */
  expiry(created: number, used: number): number {
    return Math.min(created + this.maxAgeMs, used + this.idleMs);
  }

  /** Builds the error for a permanent token or a refresh token, whichever the clients know. */
  refusal(problem: 'invalid' | 'expired' | 'reused', reason: string): TokenRefused {
    const { token } = MODES[this.option];
    return new TokenRefused(`${token}_token_${problem}`, `the ${token} token is ${reason}`);
  }
}
