import type { FactoryProvider } from '@nestjs/common';

/** The tokens of the providers that a factory gets. */
export type InjectList = NonNullable<FactoryProvider['inject']>;

/** What Nest passes to a factory for a token that is not a class, such as a string. */
type UntypedProvider = Parameters<FactoryProvider['useFactory']>[number];

/** The types of the arguments that a factory gets for the given `inject` list. */
export type InjectedBy<Tokens extends InjectList> = {
  [Index in keyof Tokens]: Tokens[Index] extends abstract new (...args: never) => infer T
    ? T
    : UntypedProvider;
};
