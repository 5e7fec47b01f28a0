// Builds the application of each step in docs/from-passport.md, from that page's own diffs.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { compileFunction } from 'node:vm';
import ts from 'typescript';
import { applyDiff, type Sources } from '../docs/diffs.js';
import { parsePage, ROOT } from '../docs/markdown.js';

const FOLDER = join(ROOT, 'test/authentication/passport-app');
const PAGE = 'docs/from-passport.md';

/** Returns the sources after each step. Step 0 is the application before the move. */
export function readSteps(): Sources[] {
  const read = (...path: string[]) => readFileSync(join(...path), 'utf8').replaceAll('\r\n', '\n');
  const steps: Sources[] = [
    Object.fromEntries(readdirSync(FOLDER).map((file) => [file, read(FOLDER, file)])),
  ];
  for (const { language, code } of parsePage(PAGE, read(ROOT, PAGE)).blocks) {
    if (language === 'diff') steps.push(applyDiff(steps.at(-1)!, code));
  }
  return steps;
}

export function packagesOf(sources: Sources): string[] {
  const { importedFiles } = ts.preProcessFile(Object.values(sources).join('\n'), true, true);
  const names = importedFiles.map(({ fileName }) => fileName);
  return [...new Set(names.filter((name) => !name.startsWith('.')))].toSorted();
}

const compiled = new Map<string, string>();

function compile(source: string): string {
  const compilerOptions = {
    module: ts.ModuleKind.CommonJS,
    target: ts.ScriptTarget.ES2023,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
  };
  if (!compiled.has(source)) {
    compiled.set(source, ts.transpileModule(source, { compilerOptions }).outputText);
  }
  return compiled.get(source)!;
}

/** Runs the sources and returns their `AppModule`. `provided` holds the modules that they import. */
export function loadAppModule(sources: Sources, provided: Record<string, object>) {
  const modules: Record<string, any> = { ...provided };
  const load = (name: string) => {
    if (modules[name]) return modules[name];
    const source = sources[name.replace(/^\.\/(.*)\.js$/, '$1.ts')];
    if (source === undefined) throw new Error(`The application cannot import ${name}.`);
    compileFunction(compile(source), ['exports', 'require'], { filename: name })(
      (modules[name] = {}),
      load,
    );
    return modules[name];
  };
  return load('./app.module.js').AppModule;
}
