import { flatCopy } from '../flat-string.js';
import type { VerifiedToken } from './verified-token.js';

// A large token counts as several places, so that `size` limits memory as well as the number of
// tokens.
const CHARACTERS_PER_PLACE = 2048;

interface Entry extends VerifiedToken {
  readonly slot: number;
  /** Whether the entry had a cache hit since it was last added to the queue. */
  wasUsed: boolean;
}

/**
 * Caches tokens whose signature was verified. It uses second-chance eviction: the oldest entry is
 * removed, unless it was used, in which case it moves to the back of the queue. A hit therefore
 * only sets a flag, whereas lru-cache would reorder a list on every request. With lru-cache,
 * a request with a known token takes about 4% more CPU time.
 */
export class TokenCache {
  // The key ("slot") is a hash of the token's end, or `~hash` if another token has the same hash.
  readonly #entries = new Map<number, Entry>();
  // These two stacks form one queue, because `shift()` on a long array moves every other item.
  #queueBack: Entry[] = [];
  #queueFront: Entry[] = [];
  #placesUsed = 0;

  constructor(private readonly size: number) {}

  get(jwt: string): VerifiedToken | undefined {
    const hash = hashOfEnd(jwt);
    const first = this.#entries.get(hash);
    const entry = first?.jwt === jwt ? first : this.#entries.get(~hash);
    return entry !== undefined && entry.jwt === jwt ? markUsed(entry) : undefined;
  }

  add(token: VerifiedToken): void {
    const places = placesOf(token);
    const slot = places > this.size ? undefined : this.slotFor(token.jwt);
    if (slot === undefined) return;
    while (this.#placesUsed + places > this.size) this.evictOrRequeueOldest();
    const { header, claims, authority, subject, key, ring } = token;
    const jwt = flatCopy(token.jwt);
    const entry = {
      wasUsed: false,
      authority,
      ring,
      claims,
      subject,
      jwt,
      header,
      key,
      slot,
    };
    this.#entries.set(slot, entry);
    this.#queueBack.push(entry);
    this.#placesUsed += places;
  }

  /**
   * Removes a token that this cache returned. Its place is freed when it reaches the front of the
   * queue.
   */
  remove(token: VerifiedToken): void {
    const { slot } = token as Entry;
    if (this.#entries.get(slot) === token) this.#entries.delete(slot);
  }

  private slotFor(jwt: string): number | undefined {
    const hash = hashOfEnd(jwt);
    const [first, second] = [this.#entries.get(hash), this.#entries.get(~hash)];
    if (differsOnlyInLastCharacter(first, jwt) || differsOnlyInLastCharacter(second, jwt)) {
      return undefined;
    }
    if (first === undefined) return hash;
    return second === undefined ? ~hash : undefined;
  }

  private evictOrRequeueOldest(): void {
    if (this.#queueFront.length === 0) {
      [this.#queueFront, this.#queueBack] = [this.#queueBack.reverse(), []];
    }
    const oldest = this.#queueFront.pop() as Entry;
    if (oldest.wasUsed && this.#entries.get(oldest.slot) === oldest) {
      oldest.wasUsed = false;
      this.#queueBack.push(oldest);
    } else {
      this.remove(oldest);
      this.#placesUsed -= placesOf(oldest);
    }
  }
}

function markUsed(entry: Entry): Entry {
  entry.wasUsed = true;
  return entry;
}

/**
 * Checks whether two tokens differ at most in their last character. In base64url, several last
 * characters give the same signature, and those variants must not each take a place.
 */
function differsOnlyInLastCharacter(entry: Entry | undefined, jwt: string): boolean {
  return entry !== undefined && entry.jwt.slice(0, -1) === jwt.slice(0, -1);
}

function placesOf({ jwt }: VerifiedToken): number {
  return Math.ceil(jwt.length / CHARACTERS_PER_PLACE);
}

/**
 * Hashes seven characters of the signature into a small integer, which is the fastest kind of `Map`
 * key. Hashing the whole token would cost more than the rest of a cached request. The last
 * character is left out, because it holds few bits.
 */
function hashOfEnd(jwt: string): number {
  let hash = 0;
  for (let index = jwt.length - 8; index < jwt.length - 1; index++) {
    hash = (Math.imul(hash, 131) + jwt.charCodeAt(index)) | 0;
  }
  return hash;
}
