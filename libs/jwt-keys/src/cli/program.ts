import { Command, CommanderError, InvalidArgumentError, Option } from 'commander';
import { ALGORITHMS } from '../keys/parsing/algorithms.js';
import { describeKeys, type KeyInfo, signerAt } from '../keys/ring/key-schedule.js';
import type { RingDocument } from '../keys/sources/ring-document.js';
import { messageOf, quote } from '../reporting/log-text.js';
import { type Clock, describeDuration, parseDuration } from '../time/duration.js';
import { inspectToken, readToken, type TokenRules } from './inspect-token.js';
import { inspectionText, json, keyTable } from './output.js';
import { loadRing, loadVerifyingKeys, saveRing } from './ring-on-disk.js';
import {
  formatTime,
  generate,
  retire,
  rotate,
  type StepOptions,
  UnsafeStep,
  withLifetime,
} from './ring-steps.js';

/** The input, output and clock of the command. Tests pass their own. */
export interface Terminal {
  readonly stdin: AsyncIterable<Uint8Array | string> & { readonly isTTY?: boolean };
  print(text: string): void;
  printError(text: string): void;
  readonly clock: Clock;
}

const EXIT = { done: 0, failed: 1, usage: 2, refused: 3 } as const;
const TEN_YEARS = 3650 * 86_400;

type Flags = Omit<StepOptions, 'now'>;

interface Outcome {
  /** What `--json` prints. */
  readonly data: unknown;
  readonly text: string;
  readonly refused?: boolean;
}

/** Runs `jwt-keys` with these arguments, and returns its exit code. */
export async function run(args: readonly string[], terminal: Terminal): Promise<number> {
  let code: number = EXIT.done;
  const program = new Command('jwt-keys')
    .description(
      'Maintains the key ring file that keyRingFile() reads, and shows why a token is rejected.',
    )
    .option('--json', 'Prints the result or the error as JSON.')
    .addHelpText(
      'after',
      '\nExit codes:\n  0  The command succeeded.\n  1  The command failed.\n  2  The arguments are wrong.\n  3  The change needs --force, or the token was rejected.',
    )
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({
      writeOut: (text) => terminal.print(text),
      writeErr: (text) => terminal.printError(text),
    })
    .exitOverride();
  const wantsJson = (): boolean => program.opts().json === true;
  const show = ({ data, text, refused }: Outcome): void => {
    terminal.print(`${wantsJson() ? json(data) : text}\n`);
    if (refused) code = EXIT.refused;
  };
  addSteps(program, terminal.clock, show);
  addReports(program, terminal, show);

  try {
    await program.parseAsync(args, { from: 'user' });
    return code;
  } catch (error) {
    if (error instanceof CommanderError && error.exitCode === 0) return EXIT.done;
    const kind =
      error instanceof CommanderError
        ? 'usage'
        : error instanceof UnsafeStep
          ? 'refused'
          : 'failed';
    if (wantsJson()) terminal.print(`${json({ error: kind, message: messageOf(error) })}\n`);
    else if (kind !== 'usage') terminal.printError(`error: ${messageOf(error)}\n`);
    return EXIT[kind];
  }
}

function addSteps(program: Command, clock: Clock, show: (outcome: Outcome) => void): void {
  const step = (usage: string, description: string, forceDescription: string): Command =>
    program
      .command(usage)
      .description(description)
      .option(
        '--token-lifetime <duration>',
        "Sets how long tokens are accepted: the longest expiresIn of jwt and tokenKinds, plus jwt.leeway. The default is the signing key's lifetime, or 1h in a new ring. A key that has a longer lifetime keeps it.",
        (text) => duration(text, 1),
      )
      .option('--force', forceDescription);
  const withKeyOptions = (command: Command, defaultAlg: string): Command =>
    command
      .addOption(
        new Option(
          '--alg <alg>',
          `Sets the algorithm of the new key. The default is ${defaultAlg}.`,
        ).choices(ALGORITHMS),
      )
      .option(
        '--kid <id>',
        'Sets the id of the new key. The default is the date and random digits.',
      );

  withKeyOptions(
    step(
      'generate <file>',
      'Creates a key ring with one key.',
      'Replaces an existing file, which makes its tokens invalid.',
    ),
    "ES256, or the algorithm of the replaced file's signing key",
  ).action(async (file: string, flags: Flags) => {
    let replaced: RingDocument | 'unreadable' | undefined;
    const ring = await saveRing(file, async (exists) => {
      if (exists) replaced = await loadRing(file).catch(() => 'unreadable' as const);
      return generate(replaced, { ...flags, now: clock() });
    });
    const note =
      replaced === 'unreadable' ? 'The old file could not be read, so no setting was kept.\n' : '';
    const keys = listKeys(ring, clock());
    show({
      data: { keys },
      text: `${keyTable(keys)}\n\n${note}Wrote ${file}. Keep it out of version control.`,
    });
  });

  withKeyOptions(
    step(
      'rotate <file>',
      'Adds a new key, which starts to sign later.',
      'Rotates even if valid tokens may be rejected.',
    ),
    "the signing key's algorithm",
  )
    .addOption(
      new Option(
        '--publish-for <duration>',
        'Sets how long the new key waits before it signs, so that you can deploy the file and other services can fetch the key.',
      )
        .argParser((text) => duration(text, 0))
        .default(900, '15m'),
    )
    .action(async (file: string, flags: Flags & { publishFor: number }) => {
      const ring = await saveRing(file, async () =>
        rotate(await loadRing(file), { ...flags, now: clock() }),
      );
      const keys = listKeys(ring, clock());
      const next = `The new key signs from ${formatTime(keys.at(-1)?.signsFrom)}. Deploy the file to every replica now.`;
      show({ data: { keys }, text: `${keyTable(keys)}\n\n${next}` });
    });

  step(
    'retire <file> [kid]',
    'Removes the given key, or every key whose tokens have all expired.',
    'Removes the key even if it has valid tokens, for example after a leak. Without a kid, it lets --token-lifetime lower the lifetime of every key.',
  ).action(async (file: string, kid: string | undefined, flags: Flags) => {
    let retired: (string | null)[] = [];
    const ring = await saveRing(file, async () => {
      const before = await loadRing(file);
      const after = await retire(before, kid, { ...flags, now: clock() });
      const kept = new Set(after.keys.map(({ key }) => key));
      retired = before.keys.flatMap(({ key }) => (kept.has(key) ? [] : [key.kid ?? null]));
      return after;
    });
    const keys = listKeys(ring, clock());
    const names = retired.map((retiredKid) =>
      retiredKid === null ? 'a key without a kid' : quote(retiredKid),
    );
    const summary =
      names.length > 0 ? `Retired ${names.join(', ')}.` : 'No key can be retired yet.';
    show({ data: { keys, retired }, text: `${keyTable(keys)}\n\n${summary}` });
  });

  program
    .command('raise-lifetime')
    .description('Raises the token lifetime of every key, for example before you add a token kind.')
    .argument('<file>')
    .argument('<duration>', 'Give the longest expiresIn, plus jwt.leeway.', (text) =>
      duration(text, 1),
    )
    .action(async (file: string, seconds: number) => {
      const ring = await saveRing(file, async () =>
        withLifetime(await loadRing(file), seconds, { mayLower: false }),
      );
      const keys = listKeys(ring, clock());
      const summary = `Every key is kept for tokens of at least ${describeDuration(seconds)}.`;
      show({ data: { keys }, text: `${keyTable(keys)}\n\n${summary}` });
    });
}

function addReports(program: Command, terminal: Terminal, show: (outcome: Outcome) => void): void {
  program
    .command('list <file>')
    .description('Shows the state and the dates of each key.')
    .action(async (file: string) => {
      const keys = listKeys(await loadRing(file), terminal.clock());
      show({ data: { keys }, text: keyTable(keys) });
    });

  program
    .command('jwks <file>')
    .description('Prints the public keys as a JWK set.')
    .option('--private', 'Prints the private keys and secrets instead.')
    .action(async (file: string, flags: { private?: boolean }) => {
      const { keys } = await loadRing(file);
      const data = {
        keys: keys.flatMap(({ key, jwk }) => (flags.private ? [jwk] : (key.publicJwk() ?? []))),
      };
      show({ data, text: json(data) });
    });

  program
    .command('inspect')
    .description('Decodes the token on standard input, and says whether a key ring accepts it.')
    .option('--ring <file>', 'Verifies the token with this ring file, or with any JWK set.')
    .option('--kind <name>', 'Checks the token as this token kind, and not as an access token.')
    .option('--issuer <iss>', "Give your application's jwt.issuer.")
    .option('--audience <aud...>', "Give your application's jwt.audience.")
    .option('--leeway <duration>', "Give your application's jwt.leeway.", (text) =>
      duration(text, 0),
    )
    .option('--insist-on-kid', 'Pass this flag if your application sets insistOnKid.')
    .action(async (flags: TokenRules & { ring?: string }, command: Command) => {
      const ring = flags.ring === undefined ? undefined : await loadVerifyingKeys(flags.ring);
      if (terminal.stdin.isTTY) {
        terminal.printError('Paste the token, then press Enter and Ctrl-D.\n');
      }
      const token = await readToken(terminal.stdin);
      if (token === '') {
        command.error(
          'error: there is no token on standard input. Run `echo "$TOKEN" | npx jwt-keys inspect`.',
        );
      }
      const data = await inspectToken(token, ring, flags, terminal.clock);
      show({ data, text: inspectionText(data), refused: data.verdict === 'refused' });
    });
}

function listKeys({ keys }: RingDocument, now: number): KeyInfo[] {
  return describeKeys(keys, signerAt(keys, now)?.key, now);
}

/**
 * Parses a duration argument. Every argument is a string, so a number without a unit is read as
 * seconds.
 */
function duration(text: string, min: number): number {
  try {
    const seconds = parseDuration(/^\d+$/.test(text) ? Number(text) : text);
    if (seconds >= min && seconds <= TEN_YEARS) return seconds;
    throw new RangeError(`must be from ${min} s to 3650 days.`);
  } catch (error) {
    throw new InvalidArgumentError(`It ${messageOf(error)}`);
  }
}
