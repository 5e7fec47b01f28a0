import { LRUCache } from 'lru-cache';
import { flatCopy } from '../../flat-string.js';
import type { RateWindow } from '../store.js';
import { limitLength } from '../window-rules.js';

interface Block {
  readonly endsAt: number;
  /** An ended block is kept until the hits that it cancels would have left the window anyway. */
  readonly expiresAt: number;
}

/**
 * Holds the blocks of at most `maxKeys` keys. They are apart from the hit logs, so that a key
 * without a block needs no memory for one, and so that a flood of new keys ends no block.
 */
export class BlockTable {
  readonly #blocks: LRUCache<string, Block>;

  constructor(maxKeys: number) {
    // Unlike `max`, `maxSize` allocates nothing in advance.
    this.#blocks = new LRUCache({ maxSize: maxKeys, sizeCalculation: () => 1 });
  }

  /** Returns when the window's latest block ends or ended, or `undefined` if it has none. */
  endOf(window: RateWindow): number | undefined {
    return window.blockMs ? this.#blocks.get(keyOf(window))?.endsAt : undefined;
  }

  start(window: RateWindow, endsAt: number, now: number): void {
    // Each new block deletes up to two expired blocks, so no timer is needed.
    for (let swept = 0; swept < 2; swept++) {
      const [oldest] = this.#blocks.rvalues();
      if (oldest === undefined || oldest.expiresAt > now) break;
      this.#blocks.pop();
    }
    this.#blocks.set(flatCopy(keyOf(window)), { endsAt, expiresAt: endsAt + window.windowMs });
  }

  delete(window: RateWindow): void {
    this.#blocks.delete(keyOf(window));
  }

  clear(): void {
    this.#blocks.clear();
  }
}

function keyOf({ key, windowMs }: RateWindow): string {
  return `${windowMs}:${limitLength(key)}`;
}
