// Reads what an editor shows for the library's public names.
import { readdirSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import ts from 'typescript';
import { type Page, parsePage, ROOT } from './markdown.js';

const SOURCE = 'libs/jwt-keys/src';

export const ENTRY_POINTS = [
  '.',
  'passport',
  'stores/postgres',
  'stores/redis',
  'swagger',
  'testing',
].map((folder) => join(ROOT, SOURCE, folder, 'index.ts'));

/** Returns each source file that has an `@example` as a page, which holds only its comments. */
export function sourcesWithExamples(): Page[] {
  const names = readdirSync(join(ROOT, SOURCE), { recursive: true, encoding: 'utf8' });
  return names.flatMap((name) => {
    const source = name.endsWith('.ts') ? readFileSync(join(ROOT, SOURCE, name), 'utf8') : '';
    if (!/^ *\* @example/m.test(source)) return [];
    const comments = source.split('\n').map((line) => /^ *\* (.*)/.exec(line)?.[1] ?? '');
    return parsePage(join(SOURCE, name), comments.join('\n'));
  });
}

export interface Hover {
  name: string;
  file: string;
  text: string;
  examples: number;
  /** Whether this is an optional property of an options type. */
  isOption: boolean;
}

const OPTIONS_TYPE = /(Options?|Config|Shape)$/;

const isOurs = (node: ts.Node) => node.getSourceFile().fileName.startsWith(join(ROOT, SOURCE));

const isPublic = (node: ts.Declaration) =>
  !(ts.getCombinedModifierFlags(node) & ts.ModifierFlags.Private) &&
  !ts.getJSDocTags(node).some(({ tagName }) => tagName.text === 'internal') &&
  !ts.getNameOfDeclaration(node)?.getText().match(/^[#[]/);

/** Returns the hover of each export, of each public member, and of each type that those name. */
export function hoversOf(program: ts.Program): Hover[] {
  const checker = program.getTypeChecker();
  const hovers = new Map<ts.Symbol, Hover>();

  function add(symbol: ts.Symbol, owner?: string): void {
    const declarations = symbol.declarations?.filter((one) => isOurs(one) && isPublic(one)) ?? [];
    if (hovers.has(symbol) || declarations.length === 0) return;
    if (symbol.flags & (ts.SymbolFlags.TypeParameter | ts.SymbolFlags.Constructor)) return;
    hovers.set(symbol, {
      name: owner ? `${owner}.${symbol.name}` : symbol.name,
      file: relative(ROOT, declarations[0]!.getSourceFile().fileName),
      text: ts.displayPartsToString(symbol.getDocumentationComment(checker)),
      examples: symbol.getJsDocTags(checker).filter(({ name }) => name === 'example').length,
      isOption: OPTIONS_TYPE.test(owner ?? '') && (symbol.flags & ts.SymbolFlags.Optional) !== 0,
    });
    for (const table of [symbol.members, symbol.exports]) {
      table?.forEach((member) => add(member, symbol.name));
    }
    // Users write the options of a type that is not exported too, if an exported type names it.
    if (!(symbol.flags & ts.SymbolFlags.Class)) for (const one of declarations) addOptionsIn(one);
  }

  function addOptionsIn(node: ts.Node): void {
    if (ts.isBlock(node)) return;
    const symbol =
      ts.isIdentifier(node) && OPTIONS_TYPE.test(node.text) && checker.getSymbolAtLocation(node);
    const target = symbol && resolve(symbol);
    if (target && target.flags & (ts.SymbolFlags.Interface | ts.SymbolFlags.TypeAlias)) add(target);
    node.forEachChild(addOptionsIn);
  }

  const resolve = (symbol: ts.Symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;

  for (const entry of ENTRY_POINTS) {
    const module = checker.getSymbolAtLocation(program.getSourceFile(entry)!)!;
    for (const symbol of checker.getExportsOfModule(module)) add(resolve(symbol));
  }
  return [...hovers.values()];
}

/** These openings start a label that has no main verb, such as "How long a token is valid." */
const FRAGMENTS = [
  /^(How|Whether|What|Whose|Why|For how) /,
  // With a comma, a main clause may follow: "When it expires, the token is rejected."
  /^(When|Where) [^,]*$/,
  /^The (options|result|name|id) (of|for) (`[^`]*`|\{@link [^}]*\}|(an?|the|one) \w+)\.$/,
];

/** A program cannot check grammar, so this finds only what is missing or plainly a fragment. */
export function problemOf({ name, file, text, isOption }: Hover): string | undefined {
  const [first = ''] = text.split(/(?<=\.)\s/);
  const isFragment = FRAGMENTS.some((pattern) => pattern.test(first.replace(/\s+/g, ' ')));
  if (isFragment || !first.endsWith('.') || first.split(/\s+/).length < 4) {
    return `${file}: ${name} needs a whole sentence`;
  }
  if (isOption && !/default|required/i.test(text)) return `${file}: ${name} needs its default`;
  return undefined;
}
