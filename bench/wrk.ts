import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { promisify } from 'node:util';
import type { Request } from './traffic.js';

export const CONNECTIONS = 32;

export interface Loaded {
  requests: number;
  p99Ms: number;
}

/** A wrk script, and the status that every response to it must have. */
export interface Script {
  file: string;
  status: number;
  /** One of the tokens that it sends. */
  sample: string;
}

/** Writes a wrk script that sends these requests in turn, each built once, and counts statuses. */
export function writeScript(file: string, requests: Request[], status: number): Script {
  const rows = requests.map(({ path, token }) => `{"${path}", "${token}"}`);
  writeFileSync(
    file,
    `local rows = {${rows.join(',\n')}}
local built, at, worker = {}, 0, nil
unexpected, example = 0, 0
function setup(thread)
  worker = thread
end
function init()
  for i, row in ipairs(rows) do built[i] = wrk.format("GET", row[1], {Authorization = "Bearer " .. row[2]}) end
end
function request()
  at = at % #built + 1
  return built[at]
end
function response(status)
  if status ~= ${status} then unexpected, example = unexpected + 1, status end
end
function done(summary, latency)
  local e = summary.errors
  io.write(string.format('\\n[%d, %d, %d, %d, %d]', summary.requests, latency:percentile(99),
    e.connect + e.read + e.write + e.timeout, worker:get("unexpected"), worker:get("example")))
end`,
  );
  return { file, status, sample: requests[0]!.token };
}

/**
 * Loads a loopback port for `seconds` or until `stop`, from this process's cores. It rejects if a
 * request was lost or got another status than the script's.
 */
export function load(
  port: number,
  { file, status }: Script,
  seconds: number,
): Promise<Loaded> & { stop(): void } {
  const flags = ['-t1', `-c${CONNECTIONS}`, `-d${seconds}s`, '--timeout', '30s', '-s', file];
  const running = promisify(execFile)('wrk', [...flags, `http://127.0.0.1:${port}`]);
  const loaded = running.then(({ stdout }) => {
    const summary = JSON.parse(stdout.slice(stdout.lastIndexOf('\n')));
    const [requests, p99, lost, unexpected, example] = summary;
    if (unexpected > 0) {
      throw new Error(
        `${unexpected} of ${requests} responses were not ${status}: one was ${example}.`,
      );
    }
    if (lost > 0 || requests === 0) {
      throw new Error(`${requests} requests got a response, and ${lost} were lost.`);
    }
    return { requests, p99Ms: p99 / 1000 };
  });
  // The caller awaits the result after its turns, and an early failure must wait until then.
  loaded.catch(() => {});
  return Object.assign(loaded, { stop: () => void running.child.kill('SIGINT') });
}
