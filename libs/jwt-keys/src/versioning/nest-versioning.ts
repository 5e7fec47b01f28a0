import { VersioningType, type VersioningOptions as NestVersioning } from '@nestjs/common';
import { headerOf } from '../request/auth-request.js';
import type { RequestState } from '../request/request-state.js';
import { varyBy } from '../request/vary.js';
import { extractorRequestOf } from '../third-party/nest-versioning.js';
import { NO_VERSION, type VersionStage } from './version-stage.js';

/**
 * The version stage for an application that calls `enableVersioning` itself. Nest has already
 * routed the request, but does not say which of the handler's `versions` matched. This stage finds
 * that version, and rejects nothing.
 */
export function nestVersionStage(nest: NestVersioning, versions: readonly string[]): VersionStage {
  if (versions.length === 0) return NO_VERSION;
  return {
    run(request) {
      if (nest.type === VersioningType.HEADER) varyBy(request, nest.header);
      if (nest.type === VersioningType.MEDIA_TYPE) varyBy(request, 'Accept');
      request.version = matchedVersion(nest, request, versions) ?? null;
    },
  };
}

function matchedVersion(
  nest: NestVersioning,
  request: RequestState,
  versions: readonly string[],
): string | undefined {
  if (nest.type !== VersioningType.URI) {
    return requestedVersions(nest, request).find((one) => versions.includes(one));
  }
  // This reads the route's pattern and not the URL, because the URL may use other letter case, or
  // contain an id such as `v1`.
  const prefix = nest.prefix === false ? '' : (nest.prefix ?? 'v');
  const raw = request.raw as { route?: { path?: string }; routeOptions?: { url?: string } };
  const pattern = `${raw.routeOptions?.url ?? raw.route?.path}/`;
  const positions = versions.map((one) => pattern.indexOf(`/${prefix.replace(/^\//, '')}${one}/`));
  return versions[positions.indexOf(Math.min(...positions.filter((position) => position !== -1)))];
}

function requestedVersions(
  nest: Exclude<NestVersioning, { type: VersioningType.URI }>,
  request: RequestState,
): string[] {
  switch (nest.type) {
    case VersioningType.HEADER:
      return [headerOf(request, nest.header.toLowerCase()) ?? ''];
    case VersioningType.MEDIA_TYPE:
      return (headerOf(request, 'accept') ?? '')
        .split(/[;,]/)
        .map((part) => part.trim())
        .filter((part) => part.startsWith(nest.key))
        .map((part) => part.slice(nest.key.length).replace(/^"(.*)"$/, '$1'));
    case VersioningType.CUSTOM:
      return [nest.extractor(extractorRequestOf(request.raw))].flat();
  }
}
