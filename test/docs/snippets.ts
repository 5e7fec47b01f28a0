import { join, resolve } from 'node:path';
import ts from 'typescript';
import { type Page, ROOT } from './markdown.js';

/** The tutorial's blocks import each other, so test/package builds them as one project. */
export const snippetsOf = ({ path, blocks }: Page) =>
  path === 'docs/tutorial.md'
    ? []
    : blocks.filter(({ language }) => ['ts', 'typescript'].includes(language));

function compilerOptions(): ts.CompilerOptions {
  const config = {
    extends: './tsconfig.json',
    compilerOptions: { noEmit: true, moduleDetection: 'force' },
  };
  return ts.parseJsonConfigFileContent(config, ts.sys, ROOT).options;
}

/**
 * Puts every snippet into one program, as a module of its own. The function that it returns gives
 * one line for each type error on a page.
 */
export function snippetChecker(pages: Page[]): (page: Page) => string[] {
  const fileOf = (page: Page, line: number) => join(ROOT, `${page.path}.${line}.ts`);
  const sources = new Map(
    pages.flatMap((page) => snippetsOf(page).map(({ line, code }) => [fileOf(page, line), code])),
  );
  const options = compilerOptions();
  const host = ts.createCompilerHost(options);
  host.jsDocParsingMode = ts.JSDocParsingMode.ParseForTypeErrors;
  host.readFile = (path) => sources.get(resolve(path)) ?? ts.sys.readFile(path);
  const program = ts.createProgram([...sources.keys()], options, host);

  return (page) =>
    snippetsOf(page).flatMap(({ line }) => {
      const file = program.getSourceFile(fileOf(page, line))!;
      return [
        ...program.getSyntacticDiagnostics(file),
        ...program.getSemanticDiagnostics(file),
      ].map(({ start = 0, messageText }) => {
        const at = line + file.getLineAndCharacterOfPosition(start).line;
        return `${page.path}:${at}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`;
      });
    });
}
