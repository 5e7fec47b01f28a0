import type { Ratio } from './results.js';

export interface Bar {
  label: string;
  ratio: Ratio;
  isOurs: boolean;
}

const [MARGIN, LABELS, BARS, ROW, HEADING, TOP] = [16, 280, 400, 22, 34, 56];
const WIDTH = LABELS + BARS + 60;

// The chart has a background of its own, so it is readable if the page's theme is not the system's.
const STYLE = `<style>
.page { fill: #fff } text { fill: #1f2328 } .note { fill: #59636e } line { stroke: #1f2328 }
.ours { fill: #d6204f } .rival { fill: #a5afbb }
@media (prefers-color-scheme: dark) {
.page { fill: #0d1117 } text { fill: #f0f6fc } .note { fill: #9198a1 } line { stroke: #f0f6fc }
.ours { fill: #f0527a } .rival { fill: #59636e }
}
</style>`;

const escape = (text: string) => text.replaceAll('&', '&amp;').replaceAll('<', '&lt;');

/** Draws groups of ratios as an SVG bar chart, on one scale. */
export function chart(
  title: string,
  note: string,
  groups: { title: string; bars: Bar[] }[],
): string {
  const most = Math.max(...groups.flatMap(({ bars }) => bars.map(({ ratio }) => ratio.high)));
  const xOf = (value: number) => LABELS + Math.round((value / most) * BARS);
  const parts: string[] = [];
  let y = TOP;
  for (const group of groups) {
    y += HEADING;
    parts.push(`<text x="${MARGIN}" y="${y - 8}" font-weight="bold">${escape(group.title)}</text>`);
    for (const { label, ratio, isOurs } of group.bars.toSorted(
      (a, b) => b.ratio.median - a.ratio.median,
    )) {
      parts.push(
        `<text x="${LABELS - 10}" y="${y + 13}" text-anchor="end">${escape(label)}</text>`,
        `<rect class="${isOurs ? 'ours' : 'rival'}" x="${LABELS}" y="${y}" width="${xOf(ratio.median) - LABELS}" height="17" rx="2"/>`,
        `<line x1="${xOf(ratio.low)}" x2="${xOf(ratio.high)}" y1="${y + 8.5}" y2="${y + 8.5}"/>`,
        `<text x="${xOf(ratio.high) + 8}" y="${y + 13}">${ratio.median.toFixed(2)}</text>`,
      );
      y += ROW;
    }
  }
  const height = y + MARGIN;
  return `<svg xmlns="http://www.w3.org/2000/svg" role="img" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="13">
<title>${escape(title)}</title>
${STYLE}
<rect class="page" width="100%" height="100%" rx="6"/>
<text x="${MARGIN}" y="28" font-size="16" font-weight="bold">${escape(title)}</text>
<text class="note" x="${MARGIN}" y="48">${escape(note)}</text>
${parts.join('\n')}
</svg>
`;
}
