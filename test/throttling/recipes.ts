import { readFileSync } from 'node:fs';
import * as common from '@nestjs/common';
import * as library from 'nestjs-jwt-keys';
import ts from 'typescript';
import { parsePage, ROOT } from '../docs/markdown.js';

const page = parsePage('', readFileSync(`${ROOT}/docs/throttling.md`, 'utf8'));
const PACKAGES: Record<string, object> = { '@nestjs/common': common, 'nestjs-jwt-keys': library };

/** Runs the code block of docs/throttling.md that exports `name`, and returns that export. */
export function recipe(name: string): any {
  const { code } = page.blocks.find((one) => RegExp(`export \\w+ ${name}\\b`).test(one.code))!;
  const { outputText } = ts.transpileModule(code, {
    compilerOptions: {
      module: ts.ModuleKind.CommonJS,
      target: ts.ScriptTarget.ES2022,
      experimentalDecorators: true,
      emitDecoratorMetadata: true,
    },
  });
  const exports: Record<string, unknown> = {};
  // oxlint-disable-next-line typescript/no-implied-eval -- It runs the project's own docs.
  new Function('exports', 'require', outputText)(exports, (id: string) => PACKAGES[id]);
  return exports[name];
}
