import { Inject, Injectable } from '@nestjs/common';
import type { JWK } from 'jose';
import type { KeyInfo } from '../ring/key-schedule.js';
import { OwnKeys } from '../ring/key-source.js';

/** You can pass these options to {@link KeyRingService.rotate}. */
export interface RotateOptions {
  /**
   * Makes the next key sign at once, even if it is very new. Other services may then reject the new
   * tokens until they fetch the public keys again. The default is `false`.
   */
  readonly immediately?: boolean;
}

/**
 * Lists and manages the application's own keys at run time. `rotate` and `withdraw` work only with
 * `managedKeys`.
 *
 * @example
 * ```ts
 * import { Injectable } from '@nestjs/common';
 * import { KeyRingService } from 'nestjs-jwt-keys';
 *
 * @Injectable()
 * export class IncidentService {
 *   constructor(private readonly ring: KeyRingService) {}
 *
 *   async handleLeak(kid: string) {
 *     await this.ring.withdraw(kid);
 *     return this.ring.list();
 *   }
 * }
 * ```
 */
@Injectable()
export class KeyRingService {
  /** @internal */
  constructor(@Inject(OwnKeys) private readonly keys: OwnKeys | null) {}

  /** Returns every key that is in use, with its state and dates. */
  async list(): Promise<KeyInfo[]> {
    return this.keys === null ? [] : this.keys.list();
  }

  /** Returns the public keys, as `/.well-known/jwks.json` serves them. */
  async jwks(): Promise<{ keys: JWK[] }> {
    return this.keys === null ? { keys: [] } : (await this.keys.current()).publicJwks();
  }

  /**
   * Switches signing to the next key, without logging anyone out. The switch is immediate, unless
   * the key is so new that other services may not have it yet. Resolves to that key, whose
   * `signsFrom` gives the time of the switch.
   */
  async rotate(options: RotateOptions = {}): Promise<KeyInfo> {
    return this.own().rotate(options.immediately === true);
  }

  /**
   * Removes a leaked key, so that every token that it signed is rejected. This applies at once in
   * this process, and within 10 seconds on every replica that can reach the store. If the key was
   * signing, the next key takes over.
   */
  async withdraw(kid: string): Promise<void> {
    return this.own().withdraw(kid);
  }

  private own(): OwnKeys {
    if (this.keys === null) {
      throw new Error('This application has no `keys` of its own. Set `keys: managedKeys(...)`.');
    }
    return this.keys;
  }
}
