// npm run bench -- --help
import { writeFileSync } from 'node:fs';
import { Option, program } from 'commander';
import { newFile } from './arguments.js';
import { chart } from './chart.js';
import { measure, type Result } from './measure.js';
import { type Flags, type Run, runsOf, timingOf, titleOf, withSharedFlags } from './plan.js';
import { machine } from './process.js';
import { Claims } from './report.js';
import { baselineOf, ratioOf, report } from './results.js';
import { TURN_MS } from './rounds.js';
import { withServices } from './services.js';
import { ALGS, PLATFORMS } from './setup.js';
import { isOurs, STACKS } from './stacks.js';
import { CONNECTIONS } from './wrk.js';

const flags = withSharedFlags(program.name('npm run bench --'))
  .addOption(new Option('--platform <names...>', 'on these platforms').choices(PLATFORMS))
  .addOption(new Option('--alg <names...>', 'with these algorithms').choices(ALGS))
  .addOption(new Option('--stack <names...>', 'only these stacks').choices(Object.keys(STACKS)))
  .option('--chart <file>', 'where to draw the main cases', newFile, 'dist/throughput.svg')
  .option('--json <file>', 'where to write every sample, ratio and claim', newFile)
  .addHelpText(
    'after',
    '\nWithout --case, the flags --platform, --alg and --stack compare stacks on valid tokens.',
  )
  .parse()
  .opts<Flags & { chart: string; json?: string }>();

const [runs, timing] = [await runsOf(flags), timingOf(flags)];
const finished: { run: Run; results: Result[] }[] = [];
const claims = new Claims();
const cores = timing.onBothCores ? 'two cores, shared with the load' : 'one core';

function writeChart(file: string): void {
  const groups = finished
    .filter(({ run }) => run.isCharted)
    .map(({ run, results }) => ({
      title: titleOf(run),
      bars: results.map((result) => ({
        label: result.label,
        ratio: ratioOf([result], [baselineOf(run, results)]),
        isOurs: isOurs(result.stack),
      })),
    }));
  if (groups.length === 0) return;
  const title = `Relative requests per second, on ${cores}`;
  const note =
    'Longer is faster. Compare within a case. A line spans the middle half of the rounds.';
  writeFileSync(file, chart(title, note, groups));
}

function writeJson(file: string): void {
  const cases = finished.map(({ run, results }) => ({
    case: run.name,
    platform: run.platform,
    alg: run.alg,
    baseline: run.baseline,
    stacks: results.map((result) => {
      const { id, label, perSecond, cpuMicroseconds, p99Ms, quietP99Ms } = result;
      const ratio = ratioOf([result], [baselineOf(run, results)]);
      return { id, label, ratio, perSecond, cpuMicroseconds, p99Ms, quietP99Ms };
    }),
  }));
  writeFileSync(
    file,
    `${JSON.stringify({ machine: machine(), timing, cases, claims }, null, 2)}\n`,
  );
}

console.log(
  `${machine()}. Each server has ${cores}, and ${CONNECTIONS} connections. ` +
    `Each start has ${timing.rounds} rounds of ${timing.turns} turns of ${TURN_MS} ms.\n`,
);
await withServices(runs, timing, async (services) => {
  for (const run of runs) {
    const results = await measure(run, timing, services);
    finished.push({ run, results });
    report(run, results, claims);
    // The files are written after each case, so that a later failure loses nothing.
    writeChart(flags.chart);
    if (flags.json) writeJson(flags.json);
  }
});
claims.print();
console.log(`The run took ${(process.uptime() / 60).toFixed(1)} minutes.`);
