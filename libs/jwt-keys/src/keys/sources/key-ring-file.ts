import { existsSync } from 'node:fs';
import { readFile, stat } from 'node:fs/promises';
import { ConfigurationError } from '../../errors/configuration-error.js';
import type { OptionReader } from '../../options/option-reader.js';
import { messageOf, quote } from '../../reporting/log-text.js';
import { logger } from '../../reporting/logger.js';
import { absolutePath, checkFile, readError } from '../parsing/key-file.js';
import { tooManyKeysError } from '../ring/bind-key.js';
import { KeyRing } from '../ring/key-ring.js';
import type { ScheduledKey } from '../ring/key-schedule.js';
import {
  JWKS_MAX_AGE,
  type KeyContext,
  type KeySettings,
  KeySource,
  type OpenKeys,
} from '../ring/key-source.js';
import type { RingKey } from '../ring/ring-key.js';
import { type KeyOptions, readKeyList } from './key-list.js';
import { ReloadingKeys } from './reloading-keys.js';
import { type FileKey, parseRing, type RingDocument } from './ring-document.js';

/** You can pass these options as the second argument of {@link keyRingFile}. */
export interface KeyRingFileOptions {
  /**
   * Lists the keys that you used before the ring file. They verify tokens, and never sign. By
   * default there are none.
   */
  readonly alsoAccept?: readonly KeyOptions[];
}

/**
 * Loads keys from a JWK set file, which the `jwt-keys` command maintains. Changes to the file apply
 * without a restart. If the file becomes invalid, the last valid keys stay in use.
 *
 * @example
 * ```ts
 * import { JwtKeysModule, keyRingFile } from 'nestjs-jwt-keys';
 *
 * // Create the file with `npx jwt-keys generate ring.json`.
 * JwtKeysModule.forRoot({ keys: keyRingFile('ring.json') });
 * ```
 */
export function keyRingFile(
  path: string | URL | undefined,
  options?: KeyRingFileOptions,
): KeySource {
  return new RingFileSource(path, options);
}

class RingFileSource extends KeySource {
  readonly #path: unknown;
  readonly #options: unknown;

  constructor(path: unknown, options: unknown) {
    super();
    this.#path = path;
    this.#options = options ?? {};
  }

  read(options: OptionReader, { insistOnKid }: KeySettings): OpenKeys {
    const alsoAccept = readKeyList(options.section('keys', this.#options), 'alsoAccept');
    let path = '';
    try {
      path = absolutePath(this.#path);
    } catch (error) {
      options.addError('keys', `keyRingFile ${messageOf(error)}`);
    }
    return (context) => new FileKeys({ path, insistOnKid, alsoAccept }, context).open();
  }
}

export async function readRingBytes(path: string): Promise<Buffer> {
  try {
    checkFile(await stat(path));
    return await readFile(path);
  } catch (error) {
    throw readError(path, error);
  }
}

interface FileSettings {
  readonly path: string;
  readonly insistOnKid: boolean;
  readonly alsoAccept: readonly RingKey[];
}

// The file is polled and not watched. A watcher stays on the old file after a rename or a symlink
// swap, and gets no events on many mounted volumes.
class FileKeys extends ReloadingKeys {
  canSign = false;
  readonly jwksMaxAge = JWKS_MAX_AGE;
  #last: { bytes: Buffer; schedule: readonly ScheduledKey[] } | undefined;

  constructor(
    private readonly settings: FileSettings,
    private readonly context: KeyContext,
  ) {
    super({ clock: context.clock, refreshMs: 1000, retiresKeys: false, name: settings.path });
  }

  async open(): Promise<this> {
    try {
      await this.startReloading();
      return this;
    } catch (error) {
      // `generate` is suggested only for a missing file, because replacing a damaged ring would log
      // everyone out.
      const advice = existsSync(this.settings.path)
        ? ''
        : ' To create a key ring, run `npx jwt-keys generate FILE`.';
      throw new ConfigurationError([`keys: ${messageOf(error)}${advice}`]);
    }
  }

  protected async load(): Promise<readonly ScheduledKey[]> {
    const { path } = this.settings;
    const bytes = await readRingBytes(path);
    if (this.#last?.bytes.equals(bytes)) return this.#last.schedule;
    try {
      this.#last = { bytes, schedule: this.scheduleOf(parseRing(bytes)) };
      return this.#last.schedule;
    } catch (error) {
      throw new Error(`cannot use ${path}: ${messageOf(error)}`);
    }
  }

  protected ringOf(keys: readonly RingKey[], signer: RingKey | undefined): KeyRing {
    return new KeyRing(keys, this.settings.insistOnKid, signer ?? null);
  }

  protected wasWithdrawn({ retiresAt = Infinity }: ScheduledKey, now: number): boolean {
    return now < retiresAt;
  }

  private scheduleOf({ keys }: RingDocument): ScheduledKey[] {
    const { alsoAccept } = this.settings;
    const duplicate = alsoAccept.find(({ kid }) => kid && keys.some(({ key }) => key.kid === kid));
    if (duplicate !== undefined) {
      throw new Error(
        `the kid ${quote(duplicate.kid)} is in \`alsoAccept\` too. Remove it from that option.`,
      );
    }
    const schedule = [...keys, ...alsoAccept.map((key) => ({ key }))];
    const tooManyKeys = tooManyKeysError(
      this.ringOf(
        schedule.map(({ key }) => key),
        undefined,
      ),
    );
    if (tooManyKeys !== undefined) throw new Error(tooManyKeys);
    const canSign = keys.some(({ signsFrom }) => signsFrom !== undefined);
    if (this.canSign && !canSign) throw new Error('it no longer has a key that signs.');
    this.canSign = canSign;
    this.checkLifetimes(keys);
    return schedule;
  }

  /**
   * Warns if a key's `token_lifetime` is shorter than our tokens last. Only keys that sign now or
   * later are checked. For a token kind it stops start-up, because a link that was sent cannot be
   * refreshed. A reload only warns, because the new file may replace a leaked key.
   */
  private checkLifetimes(keys: readonly FileKey[]): void {
    const { clock, tokenLifetime: needed, longestKind } = this.context;
    const short = keys.find(
      ({ signsFrom, signsUntil = Infinity, tokenLifetime = Infinity }) =>
        signsFrom !== undefined && clock() < signsUntil && tokenLifetime < needed,
    );
    if (short === undefined) return;
    if (longestKind !== undefined) {
      const problem =
        `the key ${quote(short.key.kid)} is kept for tokens of ${short.tokenLifetime} s, but those of ` +
        `\`tokenKinds.${longestKind}\` are accepted for ${needed} s, so \`jwt-keys retire\` would end ` +
        `some tokens early. Run \`npx jwt-keys raise-lifetime ${this.settings.path} ${Math.ceil(needed)}\`.`;
      if (this.#last === undefined) throw new Error(problem);
      return logger.warn(`In ${this.settings.path}, ${problem}`);
    }
    logger.warn(
      `Tokens are accepted for ${needed} s, but ${this.settings.path} says ${short.tokenLifetime} s ` +
        `for the key ${quote(short.key.kid)}, so \`jwt-keys retire\` could end some tokens early. ` +
        'Pass `--token-lifetime` to the next `rotate` or `retire`.',
    );
  }
}
