import type { Awaitable } from '../async/awaitable.js';
import { KeyRing } from '../keys/ring/key-ring.js';
import type { RingKey } from '../keys/ring/ring-key.js';
import type { AuthorityKeys, TokenHeader } from '../tokens/authority.js';
import type { RemoteKeys } from './remote-keys.js';

/**
 * The keys of one issuer that come from several places: the `keys` option and any number of key
 * sets. A key set that is down affects only the tokens that need it.
 */
export class CombinedKeys implements AuthorityKeys {
  /** The ring of each key set from which `#ring` was built. */
  #parts: readonly (KeyRing | undefined)[] = [];
  #ring: KeyRing | undefined;

  constructor(
    private readonly given: readonly RingKey[],
    private readonly sets: readonly RemoteKeys[],
    /** Says whether a fetched key may verify this issuer's tokens. */
    private readonly mayUse: (key: RingKey) => boolean = () => true,
  ) {}

  current(): Awaitable<KeyRing> {
    let fetches: Promise<void>[] | undefined;
    for (const set of this.sets) {
      const fetching = set.refreshIfDue();
      // A key set that is known to be down must not delay the tokens of the other keys. Its own
      // tokens wait in `reload`.
      if (fetching !== undefined && !(set.isDown && set.usable() === undefined)) {
        (fetches ??= []).push(fetching);
      }
    }
    return fetches === undefined ? this.merge() : Promise.all(fetches).then(() => this.merge());
  }

  reload(header?: TokenHeader): Awaitable<KeyRing> {
    // A key set never supplies a secret, so a fetch could not help an HMAC token.
    if (header?.alg.startsWith('HS')) return this.merge();
    return this.reloadSets(header);
  }

  private async reloadSets(header: TokenHeader | undefined): Promise<KeyRing> {
    const results = await Promise.allSettled(this.sets.map((set) => set.reload()));
    const ring = this.merge();
    if (header !== undefined && ring.candidates(header.alg, header.kid).length > 0) return ring;
    // The token's key may be in a key set that is down, so the response is that set's 503.
    for (const result of results) if (result.status === 'rejected') throw result.reason;
    return ring;
  }

  private merge(): KeyRing {
    const isUnchanged = this.sets.every((set, index) => set.usable() === this.#parts[index]);
    if (this.#ring !== undefined && isUnchanged) return this.#ring;
    this.#parts = this.sets.map((set) => set.usable());
    const fetched = this.#parts.flatMap((ring) => ring?.keys.filter(this.mayUse) ?? []);
    return (this.#ring = new KeyRing([...this.given, ...fetched], false, null));
  }
}
