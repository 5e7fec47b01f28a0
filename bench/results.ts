// Turns the samples of a run into ratios, tables and claims.
import type { Result } from './measure.js';
import { type Run, titleOf } from './plan.js';
import { type Claims, median, printTable, quantile, whole } from './report.js';

type Figure = 'perSecond' | 'cpuMicroseconds' | 'p99Ms';

/** The median of the rounds' ratios, and the range of the middle half of them. */
export interface Ratio {
  median: number;
  low: number;
  high: number;
}

/** Takes each round's own ratio, which a machine that drifts disturbs least. */
export function ratioOf(over: Result[], under: Result[], figure: Figure = 'perSecond'): Ratio {
  const length = Math.min(...[...over, ...under].map((result) => result[figure].length));
  const product = (results: Result[], round: number) =>
    results.reduce((total, result) => total * result[figure][round]!, 1);
  const rounds = Array.from({ length }, (_, round) => product(over, round) / product(under, round));
  return { median: median(rounds), low: quantile(rounds, 0.25), high: quantile(rounds, 0.75) };
}

const format = (ratio: Ratio, digits = 2) =>
  `${ratio.median.toFixed(digits)} (${ratio.low.toFixed(digits)} to ${ratio.high.toFixed(digits)})`;

export const baselineOf = (run: Run, results: Result[]) =>
  results.find(({ id }) => id === run.baseline)!;

/** Pairs each stack on another build with the same stack on this checkout's build. */
const pairsOf = (results: Result[]) =>
  results
    .filter(({ build }) => build.name !== undefined)
    .map((other) => ({ own: results.find(({ id }) => id === other.stack)!, other }));

export function report(run: Run, results: Result[], claims: Claims): void {
  if (run.traffic === 'flood') return reportFlood(run, results, claims);
  const baseline = baselineOf(run, results);
  printTable(
    [titleOf(run), 'Requests/s', 'Ratio (middle half)', 'p99 (ms)', 'CPU per request (µs)'],
    results.map((result) => [
      result.label,
      whole(median(result.perSecond)),
      result === baseline ? '1' : format(ratioOf([result], [baseline])),
      median(result.p99Ms).toFixed(1),
      whole(median(result.cpuMicroseconds)),
    ]),
  );
  const builds = pairsOf(results).map(({ own, other }) => [
    other.label,
    format(ratioOf([own], [other]), 3),
    format(ratioOf([own], [other], 'cpuMicroseconds'), 3),
  ]);
  if (builds.length > 0) printTable(['This checkout to', 'Requests/s', 'CPU per request'], builds);

  const find = (ids: string[]) => results.filter(({ id }) => ids.includes(id));
  for (const { text, over, under, least } of run.claims) {
    if (find([...over, ...under]).length < over.length + under.length) continue;
    const ratio = ratioOf(find(over), find(under));
    const claim = `${titleOf(run)}: ${text}, at least ${least.toFixed(2)}`;
    claims.check(claim, format(ratio), ratio.median >= least);
  }
}

function reportFlood(run: Run, results: Result[], claims: Claims): void {
  const spreadOf = (values: number[]) =>
    format(
      { median: median(values), low: quantile(values, 0.25), high: quantile(values, 0.75) },
      1,
    );
  printTable(
    [titleOf(run), 'p99 with no flood (ms)', 'p99 in the flood (ms)', 'Forged tokens/s'],
    results.map(({ label, quietP99Ms, p99Ms, perSecond }) => [
      label,
      spreadOf(quietP99Ms),
      spreadOf(p99Ms),
      whole(median(perSecond)),
    ]),
  );
  for (const { own, other } of pairsOf(results)) {
    const ratio = ratioOf([own], [other], 'p99Ms');
    const claim = `${titleOf(run)}: p99 to that of ${other.label}, at most 1.00`;
    claims.check(claim, format(ratio), ratio.median <= 1);
  }
}
