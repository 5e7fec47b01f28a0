// Follows docs/tutorial.md as a reader would: it writes the page's files and runs its commands.
import { type ChildProcess, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { cpSync } from 'node:fs';
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import { afterAll, expect, it, onTestFinished } from 'vitest';
import { applyDiff, type Sources } from '../docs/diffs.js';
import { readPage } from '../docs/markdown.js';
import { freePort, untilPrinted } from '../support/redis.js';
import { ENV, removeWorkspace, run, tarball, WORKSPACE, write } from './workspace.js';

const FOLDER = join(WORKSPACE, 'tutorial');
const PROJECT = join(FOLDER, 'notes');
const START = 'npm run start:dev';

afterAll(removeWorkspace);

async function stop(child: ChildProcess | undefined): Promise<void> {
  if (child === undefined || child.exitCode !== null || child.signalCode !== null) return;
  process.kill(-child.pid!, 'SIGKILL');
  await once(child, 'close');
}

/** Opens one shell for all the commands, which share variables. Any failing command ends it. */
function openTerminal(env: NodeJS.ProcessEnv) {
  const shell = spawn('bash', ['-e'], { cwd: FOLDER, env, detached: true });
  onTestFinished(() => stop(shell));
  const lines = createInterface(shell.stdout)[Symbol.asyncIterator]();
  return async (commands: string): Promise<string> => {
    const end = randomUUID();
    shell.stdin.write(`{\n${commands}\n} </dev/null 2>&1; echo ${end}\n`);
    let output = '';
    while (!output.includes(end)) {
      const { done, value } = await lines.next();
      if (done) throw new Error(`These commands failed:\n${commands}\n${output}`);
      output += `${value}\n`;
    }
    return output.split(end)[0]!;
  };
}

const linesOf = (text: string) => text.split('\n').flatMap((line) => line.trim() || []);

/** Compares line by line. `...` stands for a part of a line, or alone for any number of lines. */
function patternOf(expected: string): RegExp {
  const escape = (part: string) => part.replaceAll(/[^\w ]/g, '\\$&');
  const lines = linesOf(expected).map((line) =>
    line === '...' ? '(.*\n)*' : `${line.split('...').map(escape).join('.*')}\n`,
  );
  return new RegExp(`^${lines.join('')}$`);
}

it('leads from `nest new` to a passing e2e test, and prints what the page shows', async () => {
  cpSync(await tarball(), join(FOLDER, basename(await tarball())));
  const port = await freePort();
  const env = {
    ...ENV,
    PORT: `${port}`,
    npm_config_prefer_offline: 'true',
    npm_config_audit: 'false',
  };
  const type = openTerminal(env);
  let server: ChildProcess | undefined;
  onTestFinished(() => stop(server));
  let [saved, served]: Sources[] = [{}, {}];
  let output = '';
  let compared = 0;

  const { blocks } = readPage('docs/tutorial.md');
  for (const [index, { language, code, line }] of blocks.entries()) {
    const where = `docs/tutorial.md:${line}`;
    if (language === 'ts' || language === 'diff') {
      expect(code, where).not.toMatch(/\bdeclare /);
      saved =
        language === 'diff'
          ? applyDiff(saved, code)
          : { ...saved, [/^\/\/ (\S+)\n/.exec(code)![1]!]: code };
      for (const [name, source] of Object.entries(saved)) write(join(PROJECT, name), source);
    } else if (language === 'text') {
      expect(linesOf(output).join('\n') + '\n', where).toMatch(patternOf(code));
      compared++;
    } else if (code.trim() !== START) {
      expect(language, where).toBe('sh');
      // The test restarts the server itself, because the watcher could see only some of the files.
      if (served !== saved && blocks[index + 1]?.language === 'text' && code.includes('api ')) {
        await stop(server);
        server = spawn('bash', ['-c', START], { cwd: PROJECT, env, detached: true });
        const { input } = await untilPrinted(server, /successfully started|Found [1-9]|ERROR/);
        expect(input, where).toMatch(/successfully started/);
        expect(input, where).not.toContain('WARN');
        await expect.poll(() => fetch(`http://127.0.0.1:${port}`).then(Boolean)).toBe(true);
        served = saved;
      }
      output = await type(code.replaceAll('localhost:3000', `localhost:${port}`));
    }
  }

  expect(blocks.map(({ code }) => code.trim())).toContain(START);
  expect(compared).toBeGreaterThan(10);
  await stop(server);
  // Vitest does not check types, and `nest start` leaves the test out.
  await run(PROJECT, ['npx', 'tsc', '--noEmit', '--incremental', 'false']);
});
