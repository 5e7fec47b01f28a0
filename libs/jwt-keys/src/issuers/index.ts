export type { ClaimPath } from '../tokens/claim-path.js';
export type { IssuerFetch } from './fetch-document.js';
export type { ClaimFunction, IssuerOptions, IssuerUser } from './issuer-types.js';
