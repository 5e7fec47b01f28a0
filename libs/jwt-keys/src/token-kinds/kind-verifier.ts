import { MAX_ATTEMPTS } from '../keys/ring/key-ring.js';
import { quote } from '../reporting/log-text.js';
import type { Clock } from '../time/duration.js';
import type { Issuers } from '../tokens/authority.js';
import { checkTime, invalid } from '../tokens/claim-rules.js';
import { decodeToken, type UnverifiedToken } from '../tokens/decode.js';
import { JwtVerifier } from '../tokens/jwt-verifier.js';
import { type KindClassifier, tokenOfKind, WrongKind } from '../tokens/kind-classifier.js';
import { keyThatSigned } from '../tokens/signatures.js';
import { freezeDeeply, type VerifiedToken } from '../tokens/verified-token.js';
import type { Claims, VerifiedClaims } from '../users/user.js';
import type { KindAuthority } from './kind-authority.js';
import type { KindSettings } from './kind-options.js';

/** An old token has one of the general types that JWT libraries write, or no type. */
const UNMARKED_TYPE = /^(application\/)?(jwt|jose)$/i;

export interface KindToken extends VerifiedToken {
  /** Whether the signed claims have an `exp`. Otherwise it comes from `maxAgeWithoutExp`. */
  readonly hasOwnExpiry: boolean;
}

export interface KindVerifierContext {
  readonly classifier: KindClassifier;
  readonly issuers: Issuers | undefined;
  readonly clock: Clock;
}

/** Checks the kind, signature, claims and times of a token. It does not use the store. */
export class KindVerifier {
  readonly #marked: JwtVerifier;

  constructor(
    private readonly kind: Pick<KindSettings, 'name' | 'legacy' | 'maxAgeWithoutExp'>,
    private readonly authority: KindAuthority,
    private readonly context: KindVerifierContext,
  ) {
    const { clock } = context;
    // These tokens are presented once or twice, so a cache would only use memory.
    this.#marked = new JwtVerifier({ own: authority, issuers: undefined, clock, cacheSize: 0 });
  }

  async verify(jwt: string): Promise<KindToken> {
    const { name } = this.kind;
    const decoded = decodeToken(jwt);
    const mark = this.context.classifier.markOf(decoded.header);
    if (mark !== undefined && mark !== name) {
      throw new WrongKind(tokenOfKind(name), tokenOfKind(mark));
    }
    const token = await (mark ? this.#marked.verify(jwt) : this.verifyLegacy(jwt, decoded));
    const { subject = '' } = token;
    // Callers read the user from `sub`, whichever claim an old token has it in.
    const claims = subject === '' ? token.claims : { sub: subject, ...token.claims };
    freezeDeeply(claims);
    return { ...token, claims, hasOwnExpiry: decoded.claims.exp !== undefined };
  }

  private async verifyLegacy(jwt: string, decoded: UnverifiedToken): Promise<VerifiedToken> {
    const { authority, kind } = this;
    const { classifier, issuers, clock } = this.context;
    const { header } = decoded;
    const { iss } = decoded.claims;
    const expected = tokenOfKind(kind.name);
    if (header.typ !== undefined && !UNMARKED_TYPE.test(header.typ)) {
      throw new WrongKind(expected, `the type ${quote(header.typ)}`);
    }
    if (iss !== undefined && issuers?.find(iss)) {
      throw new WrongKind(expected, `an access token of the issuer ${quote(iss)}`);
    }

    let ring = await authority.keys.current();
    const usesOwnKeys = kind.legacy !== undefined && kind.legacy.keys === undefined;
    if (usesOwnKeys && ring.candidates(header.alg, header.kid).length === 0) {
      ring = await authority.keys.reload();
    }
    const candidates = ring.candidates(header.alg, header.kid).slice(0, MAX_ATTEMPTS);
    const ownKey = await keyThatSigned(jwt, header, candidates);
    const matches = await classifier.legacyMatches(jwt, decoded, ownKey);
    const [match] = matches;
    if (match === undefined && ownKey === undefined) throw await this.unknownToken(jwt, decoded);
    // A token that fits two kinds is accepted by neither.
    if (match?.name !== kind.name || matches.length > 1) {
      const names = matches.map(({ name }) => name);
      throw new WrongKind(expected, tokenOfKind(...names));
    }

    const claims = this.withExpiry(decoded.claims) as VerifiedClaims;
    checkTime(claims, authority, clock());
    authority.checkLegacyClaims(claims);
    const subject = authority.userIdIn(claims);
    return { jwt, header, claims, authority, subject, key: match.key, ring };
  }

  private async unknownToken(jwt: string, { header }: UnverifiedToken): Promise<WrongKind> {
    const { name, legacy } = this.kind;
    const expected = tokenOfKind(name);
    if (await keyThatSigned(jwt, header, legacy?.keys ?? [])) {
      return new WrongKind(expected, 'a token without a kind that does not match `legacyClaims`');
    }
    const found = `a token without a kind whose signature matches no ${quote(header.alg)} key`;
    return new WrongKind(expected, found, 'token_signature_invalid');
  }

  private withExpiry(claims: Claims): Claims {
    if (claims.exp !== undefined) return claims;
    if (claims.iat === undefined) throw invalid('the token has neither "exp" nor "iat"');
    return { ...claims, exp: claims.iat + this.kind.maxAgeWithoutExp };
  }
}
