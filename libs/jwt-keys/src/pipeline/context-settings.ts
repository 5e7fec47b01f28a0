import type { ExecutionContext } from '@nestjs/common';
import type { OptionReader } from '../options/option-reader.js';
import { transportRunsPolicies } from '../request/contexts.js';
import { isRecord } from '../type-guards.js';

/**
 * Says where the calls of one type of context carry their credentials, so that the pipeline can
 * check them as it checks HTTP requests.
 *
 * @example
 * ```ts
 * import { JwtKeysModule } from 'nestjs-jwt-keys';
 *
 * JwtKeysModule.forRoot({
 *   keys: [{ secret: process.env.JWT_SECRET }],
 *   contexts: {
 *     rpc: {
 *       headers: (context) => ({ authorization: context.switchToRpc().getData()?.authorization }),
 *     },
 *   },
 * });
 * ```
 */
export interface ContextOptions {
  /**
   * Returns the headers that authenticators read, such as `authorization`. It must be synchronous.
   * If it throws, or returns anything but a plain object of headers, the call fails with a 500.
   */
  headers: (
    context: ExecutionContext,
  ) => Readonly<Record<string, string | Uint8Array | readonly string[] | null | undefined>>;
  /**
   * Returns the address that the call came from. By default the address is `'unknown'`, so
   * throttles count all anonymous callers as one.
   */
  ip?: (context: ExecutionContext) => string | undefined;
}

const HEADERS_FORM = '{ headers: (context) => ({ authorization }) }';

/** The validated `contexts` option. Each key is a type of context, such as `rpc`. */
export class ContextSettings {
  /** The types whose calls run without any check. */
  readonly allowed = new Set<string>();
  /** The types that the option explicitly denies. */
  readonly denied = new Set<string>();
  /** The types whose calls are checked with the headers that a function returns. */
  readonly withHeaders = new Map<string, ContextOptions>();
  /** Whether gRPC calls are checked, which both `rpc: 'grpc'` and `rpc: { headers }` turn on. */
  readonly checksGrpc: boolean;

  constructor(options: OptionReader) {
    const given = options.value('contexts');
    const contexts = options.section('contexts');
    for (const type of Object.keys(isRecord(given) ? given : {})) this.read(contexts, type);
    this.checksGrpc = this.withHeaders.has('rpc') || (isRecord(given) && given.rpc === 'grpc');
  }

  private read(contexts: OptionReader, type: string): void {
    const choice = contexts.value(type);
    if (type === 'http') {
      contexts.addError(type, 'is always checked. Use @Public() or `global: false`.');
    } else if (choice === undefined) {
      return;
    } else if (choice === 'allow') {
      this.allowed.add(type);
    } else if (transportRunsPolicies(type)) {
      contexts.addError(type, "is checked by its policies. Leave it out, or set it to 'allow'.");
    } else if (choice === 'deny') {
      this.denied.add(type);
    } else if (isRecord(choice)) {
      this.readHeaders(contexts.section(type), type);
    } else if (choice !== 'grpc') {
      const grpc = type === 'rpc' ? "'grpc', " : '';
      contexts.addError(type, `must be ${grpc}${HEADERS_FORM}, 'deny' or 'allow'.`);
    } else if (type !== 'rpc') {
      contexts.addError(type, "cannot be 'grpc'. Write `contexts: { rpc: 'grpc' }`.");
    }
  }

  private readHeaders(section: OptionReader, type: string): void {
    const headers = section.callback<ContextOptions['headers']>('headers');
    const ip = section.callback<ContextOptions['ip']>('ip');
    if (headers !== undefined) this.withHeaders.set(type, { headers, ip });
    else if (section.value('headers') === undefined) {
      section.addError('headers', `is required. Write \`${type}: ${HEADERS_FORM}\`.`);
    }
  }
}

/** The line of options that checks a type of context, for messages that advise it. */
export function headersAdvice(type: string): string {
  return `\`contexts: { ${type}: ${HEADERS_FORM} }\``;
}
