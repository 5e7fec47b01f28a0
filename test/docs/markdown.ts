import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

export interface Page {
  /** From the repository's root. */
  path: string;
  /** Fenced code, with the page's line on which it begins. */
  blocks: { language: string; line: number; code: string }[];
  /** The page, with fenced code blanked so that lines keep their numbers. */
  prose: string;
}

const FENCED = /^([ \t>]*)(`{3,}|~{3,})[ \t]*(\w*).*\n([^]*?)^[ \t>]*\2[ \t]*$/gm;

const lineAt = (text: string, index: number) => text.slice(0, index).split('\n').length;

export function parsePage(path: string, source: string): Page {
  const text = source.replaceAll('\r\n', '\n');
  const blocks = [...text.matchAll(FENCED)].map(({ 1: margin, 3: language, 4: code, index }) => ({
    language: language!,
    line: lineAt(text, index) + 1,
    code: margin!.includes('>') ? code!.replace(/^[ \t]*>/gm, '') : code!,
  }));
  return { path, blocks, prose: text.replace(FENCED, (block) => block.replace(/.+/g, '')) };
}

export const readPage = (path: string) => parsePage(path, readFileSync(join(ROOT, path), 'utf8'));

/** The pages at the root and under docs/. */
export function allPages(): Page[] {
  const docs = readdirSync(join(ROOT, 'docs'), { recursive: true, encoding: 'utf8' });
  return [...readdirSync(ROOT), ...docs.map((name) => join('docs', name))]
    .filter((path) => path.endsWith('.md'))
    .map(readPage);
}

/** The anchors that GitHub gives a page. */
function anchorsOf({ prose }: Page): Set<string> {
  const anchors = new Set<string>();
  for (const [, heading] of prose.matchAll(/^#{1,6} +(.+?) *$/gm)) {
    const slug = heading!
      .replace(/\[([^\]]*)\]\([^)]*\)/g, '$1')
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-');
    let anchor = slug;
    for (let repeat = 1; anchors.has(anchor); repeat++) anchor = `${slug}-${repeat}`;
    anchors.add(anchor);
  }
  for (const [, id] of prose.matchAll(/<a (?:id|name)="([^"]+)"/g)) anchors.add(id!);
  return anchors;
}

/** Inline links and images, reference definitions, and HTML attributes. */
const LINK = /\]\(<?([^\s)>]+)|^ {0,3}\[[^\]^]+\]: +(\S+)|\b(?:href|src)="([^"]+)"/gm;

/** One line for each relative link that leads nowhere. */
export function brokenLinks(page: Page): string[] {
  const prose = page.prose.replace(/(`+).+?\1/g, '');
  return [...prose.matchAll(LINK)].flatMap((match) => {
    const link = (match[1] ?? match[2] ?? match[3])!;
    if (/^([a-z][a-z\d+.-]*:|\/\/)/i.test(link)) return [];
    const fault = faultOf(page, link);
    return fault ? [`${page.path}:${lineAt(prose, match.index)}: ${link}: ${fault}`] : [];
  });
}

function faultOf(page: Page, link: string): string | undefined {
  const [file, anchor] = link.split('#').map(decodeURIComponent);
  const path = file ? relative(ROOT, resolve(ROOT, dirname(page.path), file)) : page.path;
  if (file && (path.startsWith('..') || !existsSync(join(ROOT, path)))) return 'no such file';
  if (!anchor || !path.endsWith('.md')) return undefined;
  return anchorsOf(file ? readPage(path) : page).has(anchor) ? undefined : 'no such heading';
}
