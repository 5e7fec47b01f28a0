// Turns the flags that `bench` and `bench:profile` share into the runs to make.
import { type Command, Option } from 'commander';
import { positive } from './arguments.js';
import { addBuild, type Build, importFrom, OWN_BUILD } from './builds.js';
import { ANY_STACKS, type Case, type CaseName, CASES } from './cases.js';
import { type Alg, type Platform, PLATFORMS } from './setup.js';
import { isOurs, type StackName, STACKS } from './stacks.js';

export interface Flags {
  case?: CaseName[];
  platform?: Platform[];
  alg?: Alg[];
  stack?: StackName[];
  starts?: number;
  rounds: number;
  warmUp?: number;
  quick?: boolean;
  cores: '1' | '2';
  against?: Build[];
}

/** A stack on one build of the library. For this checkout's build, `id` is the stack's name. */
export interface Entrant {
  id: string;
  label: string;
  stack: StackName;
  build: Build;
  /** In how many of the starts it runs, counted from the first. */
  starts: number;
}

/** One case on one platform with one algorithm. It gives one table. */
export interface Run extends Pick<Case, 'title' | 'traffic' | 'platform' | 'claims' | 'isCharted'> {
  name: string;
  alg: Alg;
  entrants: Entrant[];
  /** The stack that the ratios are to. */
  baseline: StackName;
}

export interface Timing {
  warmUpSeconds: number;
  /** The number of rounds in each start. */
  rounds: number;
  /** The number of turns that each stack has in a round. */
  turns: number;
  /** Whether the servers, the load and the databases all share two cores. */
  onBothCores: boolean;
}

export function withSharedFlags(command: Command): Command {
  return command
    .addOption(new Option('--case <names...>', 'only these cases').choices(Object.keys(CASES)))
    .option('--starts <count>', 'how often each server is started (default: by case)', positive)
    .option('--rounds <count>', 'how many rounds each start has', positive, 3)
    .option('--warm-up <seconds>', 'how long each server warms up (default: 4)', positive)
    .option('--quick', 'one start, a short warm-up and short rounds, for a rough figure')
    .addOption(
      new Option('--cores <count>', 'with 2, the server shares both cores with the load')
        .choices(['1', '2'])
        .default('1'),
    )
    .option('--against <checkouts...>', 'also run the library as built in these folders', addBuild);
}

export function timingOf({ quick, rounds, warmUp, cores }: Flags): Timing {
  return {
    warmUpSeconds: warmUp ?? (quick ? 2 : 4),
    rounds,
    turns: quick ? 6 : 14,
    onBothCores: cores === '2',
  };
}

export async function runsOf(flags: Flags): Promise<Run[]> {
  const isFreeChoice = !flags.case && (flags.platform ?? flags.alg ?? flags.stack) !== undefined;
  const defaults = (Object.keys(CASES) as CaseName[]).filter((name) => !CASES[name].isExtra);
  const cases: [string, Case][] = isFreeChoice
    ? [['stacks', ANY_STACKS]]
    : (flags.case ?? defaults).map((name) => [name, CASES[name]]);
  const runs: Run[] = [];
  for (const [name, one] of cases) {
    const entrants = await entrantsOf(one, flags);
    const stacks = entrants.map(({ stack }) => stack);
    const baseline = one.stacks.findLast((stack) => stacks.includes(stack)) ?? stacks.at(-1)!;
    for (const platform of flags.platform ?? (isFreeChoice ? PLATFORMS : [one.platform])) {
      for (const alg of flags.alg ?? one.algs) {
        // A claim is made for one core, and for its own case's platform and algorithms.
        const claims = (isFreeChoice ? Object.values(CASES) : [one])
          .filter((other) => other.traffic === one.traffic && flags.cores === '1')
          .filter((other) => other.platform === platform && other.algs.includes(alg))
          .flatMap((other) => other.claims);
        runs.push({ ...one, name, platform, alg, entrants, baseline, claims });
      }
    }
  }
  return runs;
}

async function entrantsOf(one: Case, flags: Flags): Promise<Entrant[]> {
  const entrants: Entrant[] = [];
  const starts = flags.starts ?? (flags.quick ? 1 : one.starts);
  for (const stack of new Set(flags.stack ?? [...one.stacks, ...one.others])) {
    const { label, needsExport } = STACKS[stack];
    const isOnce = !flags.stack && !flags.starts && one.others.includes(stack);
    for (const build of [OWN_BUILD, ...((isOurs(stack) && flags.against) || [])]) {
      const suffix = build.name === undefined ? '' : ` (${build.name})`;
      if (build.name && needsExport && !(needsExport in (await importFrom(build.folder)))) {
        console.error(`Skipping ${stack}${suffix}, because that build has no ${needsExport}.`);
        continue;
      }
      const names = { id: stack + suffix, label: label + suffix };
      entrants.push({ ...names, stack, build, starts: isOnce ? 1 : starts });
    }
  }
  return entrants;
}

export const titleOf = ({ title, platform, alg }: Run) =>
  `${title}: ${platform === 'fastify' ? 'Fastify' : 'Express'}, ${alg}`;
