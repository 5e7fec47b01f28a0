import { andThen, type Awaitable } from '../async/awaitable.js';
import { TokenRefused } from '../errors/refusals.js';
import { canonicalAlgorithm, isAlgorithm } from '../keys/parsing/algorithms.js';
import { type KeyRing, MAX_ATTEMPTS } from '../keys/ring/key-ring.js';
import type { RingKey } from '../keys/ring/ring-key.js';
import { quote } from '../reporting/log-text.js';
import type { Clock } from '../time/duration.js';
import type { Claims, VerifiedClaims } from '../users/user.js';
import type { Authority, Issuers, TokenHeader } from './authority.js';
import { checkTime, invalid } from './claim-rules.js';
import { decodeToken, headerDecoder, type UnverifiedToken } from './decode.js';
import { ACCESS_TOKEN, type KindClassifier, tokenOfKind, WrongKind } from './kind-classifier.js';
import { keyThatSigned } from './signatures.js';
import { TokenCache } from './token-cache.js';
import { freezeDeeply, type VerifiedToken } from './verified-token.js';

export interface JwtVerifierOptions {
  /** This is `undefined` in a service that accepts only the tokens of `issuers`. */
  readonly own: Authority | undefined;
  readonly issuers: Issuers | undefined;
  /** Recognizes the tokens of `tokenKinds`, which this verifier then rejects. */
  readonly kinds?: KindClassifier | undefined;
  readonly clock: Clock;
  readonly cacheSize: number;
}

/** A decoded token, and the authority whose keys must have signed it. */
interface PendingToken extends UnverifiedToken {
  readonly jwt: string;
  readonly authority: Authority;
}

/**
 * Checks a token's signature, claims and times. It rejects a token by throwing `TokenRefused`, and
 * returns a promise only if it must wait for keys or for the thread pool.
 */
export class JwtVerifier {
  readonly #cache: TokenCache;
  readonly #decodeHeader = headerDecoder();

  constructor(private readonly options: JwtVerifierOptions) {
    this.#cache = new TokenCache(options.cacheSize);
  }

  verify(jwt: string): Awaitable<VerifiedToken> {
    const cached = typeof jwt === 'string' ? this.#cache.get(jwt) : undefined;
    return cached === undefined ? this.verifyUncached(jwt) : this.recheck(cached);
  }

  private recheck(token: VerifiedToken): Awaitable<VerifiedToken> {
    const ring = token.authority.keys.current();
    if (ring !== token.ring) return this.recheckKey(token, ring);
    checkTime(token.claims, token.authority, this.options.clock());
    return token;
  }

  private recheckKey(token: VerifiedToken, current: Awaitable<KeyRing>): Awaitable<VerifiedToken> {
    return andThen(current, (ring) => {
      const candidates = ring.candidates(token.header.alg, token.header.kid);
      if (!candidates.some((key) => key.verifiesAs(token.key))) {
        this.#cache.remove(token);
        return this.verifyUncached(token.jwt);
      }
      token.ring = ring;
      checkTime(token.claims, token.authority, this.options.clock());
      return token;
    });
  }

  private verifyUncached(jwt: string): Awaitable<VerifiedToken> {
    const { header, claims } = decodeToken(jwt, this.#decodeHeader);
    if (!isAlgorithm(canonicalAlgorithm(header.alg))) {
      throw invalid(`the algorithm ${quote(header.alg)} is never accepted`);
    }
    const authority = this.authorityOf(claims);
    const kinds = authority.isExternal ? undefined : this.options.kinds;
    const mark = kinds?.markOf(header);
    if (mark !== undefined) throw new WrongKind(ACCESS_TOKEN, tokenOfKind(mark));
    const token = { jwt, header, claims, authority };
    return andThen(ringFor(token), (ring) => {
      const found = kinds?.mayBeLegacy(claims)
        ? this.findKeyUnlessLegacy(token, ring, kinds)
        : this.findVerifyingKey(token, ring);
      return andThen(found, (key) => this.checkClaimsAndCache(token, key, ring));
    });
  }

  private checkClaimsAndCache(
    { jwt, header, claims, authority }: PendingToken,
    key: RingKey,
    ring: KeyRing,
  ): VerifiedToken {
    checkTime(claims, authority, this.options.clock());
    authority.checkClaims(claims, header);
    freezeDeeply(claims);
    const subject = authority.subjectOf(claims);
    if (!authority.isExternal) this.checkSubjectIsOurs(subject);
    const token = {
      jwt,
      header,
      claims: claims as VerifiedClaims,
      authority,
      subject,
      key,
      ring,
    };
    this.#cache.add(token);
    return token;
  }

  /**
   * The unverified `iss` claim only selects whose keys are tried. No other issuer's keys are tried.
   */
  private authorityOf({ iss }: Claims): Authority {
    const { own, issuers } = this.options;
    const authority = (iss === undefined ? undefined : issuers?.find(iss)) ?? own;
    if (authority === undefined) {
      throw invalid(`the issuer ${quote(iss)} is not in \`issuers\`${this.hint(iss)}`);
    }
    return authority;
  }

  /**
   * An identity provider's users have the id `<issuer>#<sub>`. If local users can choose their ids,
   * one of them could choose such an id, so it is rejected.
   */
  private checkSubjectIsOurs(subject = ''): void {
    const end = subject.indexOf('#');
    if (end === -1 || !this.options.issuers?.find(subject.slice(0, end))) return;
    throw invalid(`the subject ${quote(subject)} belongs to one of \`issuers\``);
  }

  private async findKeyUnlessLegacy(
    token: PendingToken,
    ring: KeyRing,
    kinds: KindClassifier,
  ): Promise<RingKey> {
    let key: RingKey;
    try {
      key = await this.findVerifyingKey(token, ring);
    } catch (error) {
      // The token is rejected either way, but the name of its kind is the more useful reason.
      await kinds.rejectLegacy(token.jwt, token);
      throw error;
    }
    await kinds.rejectLegacy(token.jwt, token, key);
    return key;
  }

  private findVerifyingKey(
    { jwt, header, claims: { iss }, authority }: PendingToken,
    ring: KeyRing,
  ): Awaitable<RingKey> {
    const candidates = ring.candidates(header.alg, header.kid);
    if (candidates.length === 0) {
      throw invalid(this.withIssuerHint(missingKeyReason(header, ring, authority), iss, authority));
    }
    if (candidates.length > MAX_ATTEMPTS) {
      throw invalid(`the token names no key, and more than ${MAX_ATTEMPTS} could have signed it`);
    }
    return andThen(keyThatSigned(jwt, header, candidates), (signer) => {
      if (signer !== undefined) return signer;
      const tried = candidates.map((key) => (key.kid === undefined ? 'unnamed' : quote(key.kid)));
      const reason = `the signature matches no ${header.alg} key (tried ${tried.join(', ')})`;
      throw new TokenRefused(
        'token_signature_invalid',
        this.withIssuerHint(reason, iss, authority),
      );
    });
  }

  /**
   * Adds a hint to `reason`. A token that matches none of our own keys most likely comes from an
   * identity provider that is missing from `issuers`.
   */
  private withIssuerHint(reason: string, iss: string | undefined, authority: Authority): string {
    if (authority.isExternal || iss === undefined || iss === authority.issuer) return reason;
    return `the issuer ${quote(iss)} is not in \`issuers\`, so \`keys\` was used, and ${reason}${this.hint(iss)}`;
  }

  private hint(iss: string | undefined): string {
    const hint = iss === undefined ? undefined : this.options.issuers?.hint(iss);
    return hint === undefined ? '' : `; ${hint}`;
  }
}

/** Returns the authority's key ring. It looks for a newer ring if no key suits the token. */
function ringFor({ header, authority: { keys } }: PendingToken): Awaitable<KeyRing> {
  return andThen(keys.current(), (ring) =>
    ring.candidates(header.alg, header.kid).length === 0 ? keys.reload(header) : ring,
  );
}

function missingKeyReason(
  { alg, kid }: TokenHeader,
  ring: KeyRing,
  { isExternal }: Authority,
): string {
  const keys = isExternal ? "the issuer's key set" : 'the ring';
  if (!ring.keys.some((key) => key.alg === canonicalAlgorithm(alg))) {
    return `${keys} has no ${alg} key`;
  }
  if (kid === undefined) return 'the token has no "kid", which `insistOnKid` requires';
  return `${keys} has no ${alg} key with the kid ${quote(kid)}`;
}
