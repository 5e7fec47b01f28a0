import { dirname, join, resolve } from 'node:path';
import ts from 'typescript';
import { type Page, readPage, ROOT } from './markdown.js';

/**
 * The tutorial's blocks import each other, and Prisma's block imports a generated client. So
 * test/package builds those as projects.
 */
export const snippetsOf = ({ path, blocks }: Page) =>
  path === 'docs/tutorial.md'
    ? []
    : blocks.filter(
        ({ language, code }) =>
          ['ts', 'typescript'].includes(language) && !code.includes("'./generated/prisma/"),
      );

/** Puts the tutorial's users and notes beside the pages, because other pages import those files. */
const tutorialFiles = () =>
  readPage('docs/tutorial.md').blocks.flatMap(({ code }): [string, string][] => {
    const name = /^\/\/ src\/((?:users|notes)\/\S+)\n/.exec(code)?.[1];
    return name === undefined ? [] : [[join(ROOT, 'docs', name), code]];
  });

function compilerOptions(): ts.CompilerOptions {
  const config = {
    extends: './tsconfig.json',
    compilerOptions: { noEmit: true, moduleDetection: 'force' },
  };
  return ts.parseJsonConfigFileContent(config, ts.sys, ROOT).options;
}

const fileOf = (page: Page, line: number) => join(ROOT, `${page.path}.${line}.ts`);

/** Puts every snippet into one program, as a module of its own, beside the files in `others`. */
export function programOf(pages: Page[], others: string[]): ts.Program {
  const sources = new Map(
    pages.flatMap((page) => snippetsOf(page).map(({ line, code }) => [fileOf(page, line), code])),
  );
  const options = compilerOptions();
  const host = ts.createCompilerHost(options);
  const files = new Map([...sources, ...tutorialFiles()]);
  const folders = new Set([...files.keys()].map((path) => dirname(path)));
  host.readFile = (path) => files.get(resolve(path)) ?? ts.sys.readFile(path);
  host.fileExists = (path) => files.has(resolve(path)) || ts.sys.fileExists(path);
  host.directoryExists = (path) => folders.has(resolve(path)) || ts.sys.directoryExists(path);
  return ts.createProgram([...sources.keys(), ...others], options, host);
}

/** Returns one line for each type error in a page's snippets. */
export function typeErrors(program: ts.Program, page: Page): string[] {
  return snippetsOf(page).flatMap(({ line }) => {
    const file = program.getSourceFile(fileOf(page, line))!;
    return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map(
      ({ start = 0, messageText }) => {
        const at = line + file.getLineAndCharacterOfPosition(start).line;
        return `${page.path}:${at}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`;
      },
    );
  });
}
