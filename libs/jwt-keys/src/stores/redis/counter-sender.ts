import { randomUUID } from 'node:crypto';
import {
  type BatchReply,
  type CounterCall,
  type SentBatch,
  usesFeatures,
} from '../server-counters.js';
import type { RunScript } from './redis-client.js';
import { COUNT } from './count-script.js';

/**
 * Sends batches of counter calls so that each batch runs at most once, even if the client resends
 * it. Each batch uses a receipt key, where the script stores its reply. Once the outcome is known,
 * a later batch reuses that key. So the server keeps only as many receipts as there were batches in
 * flight together.
 */
export function counterSender(
  run: RunScript,
  prefix: string,
): (calls: readonly CounterCall[]) => SentBatch {
  const start = `${prefix}:{counters}:`;
  const freeReceipts: string[] = [];
  let batches = 0;

  return (calls) => {
    const receipt = freeReceipts.pop() ?? `${start}receipt:${randomUUID()}`;
    const number = String(++batches);
    const send = async (keys: string[], plan: string, ...rest: string[]): Promise<BatchReply> => {
      const reply = (await run(COUNT, [...keys, receipt], [plan, number, ...rest])) as BatchReply;
      freeReceipts.push(receipt);
      return reply;
    };
    const keys: string[] = [];
    const blockKeys: string[] | undefined = usesFeatures(calls) ? [] : undefined;
    const plan = calls.map(({ op, at = 0, windows }) => {
      const call = [op, at];
      for (const [key, limit, windowMs, sliceMs, cost = 1, blockMs = 0] of windows) {
        keys.push(start + key);
        call.push(limit, windowMs, sliceMs);
        if (blockKeys === undefined) continue;
        blockKeys.push(`${start}block:${key}`);
        call.push(cost, blockMs);
      }
      return call;
    });
    return {
      reply: blockKeys
        ? send([...keys, ...blockKeys], JSON.stringify(plan), String(keys.length))
        : send(keys, JSON.stringify(plan)),
      findOutcome: () => send([], '').then((reply) => (reply.length === 0 ? 'never' : reply)),
    };
  };
}
