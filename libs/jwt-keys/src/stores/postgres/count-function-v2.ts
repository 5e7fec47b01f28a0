import { FUNCTION, type Names, NEEDS_READ_COMMITTED, NOW } from './functions.js';

/**
 * Runs a batch of counter calls in which any call has a cost, a block or a reset. It takes the same
 * locks and writes the same rows as version 1, so both can count on one key at the same time.
 *
 * A block is a row of its own, whose `times` holds the end of the block. That row is read and
 * written only under the lock of its counter's row.
 */
export function countFunctionV2({ countV2, counters }: Names): string {
  return `
    CREATE FUNCTION ${countV2}(calls jsonb) RETURNS bigint[] ${FUNCTION} AS $body$
    DECLARE
      keys text[]; logs ${counters}[]; changed boolean[]; log ${counters}; block_ends bigint[];
      now_ms bigint; reply bigint[]; item jsonb; windows jsonb; op text; allowed boolean;
      slot int; run int; quota bigint; window_ms bigint; slice_ms bigint; amount bigint;
      block_ms bigint; block_end bigint; cutoff bigint; hit_at bigint; held bigint; needed bigint;
    BEGIN
      ${NEEDS_READ_COMMITTED}
      -- A reset is reported as done, so only a reset waits for the disk.
      IF NOT calls @> '[{"op": "reset"}]' THEN
        PERFORM set_config('synchronous_commit', 'off', true);
      END IF;
      keys := ARRAY(
        SELECT DISTINCT (w ->> 0) COLLATE "C"
        FROM jsonb_array_elements(calls) c, jsonb_array_elements(c -> 'windows') w ORDER BY 1);
      INSERT INTO ${counters} (key) SELECT unnest(keys)
        ON CONFLICT (key) DO UPDATE SET total = 0 WHERE false;
      now_ms := ${NOW};
      reply := ARRAY[now_ms];
      changed := array_fill(false, ARRAY[cardinality(keys)]);
      block_ends := array_fill(NULL::bigint, ARRAY[cardinality(keys)]);
      FOR i IN 1 .. cardinality(keys) LOOP
        SELECT * INTO STRICT log FROM ${counters} WHERE key = keys[i];
        logs[i] := log;
      END LOOP;

      FOR c IN 0 .. jsonb_array_length(calls) - 1 LOOP
        item := calls -> c;
        windows := item -> 'windows';
        op := item ->> 'op';
        allowed := true;
        FOR w IN 0 .. jsonb_array_length(windows) - 1 LOOP
          ${READ_WINDOW}
          IF block_ms > 0 AND block_end IS NULL THEN
            SELECT coalesce(max(times[1]), 0) INTO block_end
              FROM ${counters} WHERE key = 'block:' || log.key;
            block_ends[slot] := block_end;
          END IF;
          ${READ_CUTOFF}
          run := width_bucket(cutoff, log.times);
          IF run > 0 THEN
            log.total := log.total - (SELECT sum(n) FROM unnest(log.hits[:run]) n);
            log.times := log.times[run + 1:];
            log.hits := log.hits[run + 1:];
            logs[slot] := log;
            changed[slot] := changed[slot] OR cutoff > now_ms - window_ms;
          END IF;
          allowed := allowed AND amount <= quota - log.total AND block_end <= now_ms;
        END LOOP;
        reply := reply || allowed::int::bigint;

        FOR w IN 0 .. jsonb_array_length(windows) - 1 LOOP
          ${READ_WINDOW}
          ${READ_CUTOFF}
          IF op = 'hit' AND allowed THEN
            slice_ms := windows -> w ->> 3;
            run := cardinality(log.times);
            IF run > 0 AND now_ms / slice_ms <= log.times[run] / slice_ms THEN
              log.times[run] := greatest(log.times[run], now_ms);
              log.hits[run] := log.hits[run] + amount;
            ELSE
              log.times := log.times || now_ms;
              log.hits := log.hits || amount;
            END IF;
            log.total := log.total + amount;
            log.expires_at := greatest(log.expires_at, (now_ms / window_ms + 2) * window_ms);
            changed[slot] := true;
          ELSIF op = 'hit' AND block_ms > 0 AND block_end <= now_ms
            AND amount <= quota AND amount > quota - log.total THEN
            block_end := now_ms + block_ms;
            block_ends[slot] := block_end;
            INSERT INTO ${counters} (key, times, expires_at)
              VALUES ('block:' || log.key, ARRAY[block_end], block_end + window_ms)
              ON CONFLICT (key) DO UPDATE SET times = excluded.times, expires_at = excluded.expires_at;
          ELSIF op = 'refund' THEN
            hit_at := item ->> 'at';
            run := width_bucket(hit_at - 1, log.times) + 1;
            IF hit_at > cutoff AND run <= cardinality(log.times) THEN
              log.total := log.total - least(amount, log.hits[run]);
              log.hits[run] := log.hits[run] - amount;
              IF log.hits[run] <= 0 THEN
                log.times := log.times[:run - 1] || log.times[run + 1:];
                log.hits := log.hits[:run - 1] || log.hits[run + 1:];
              END IF;
              changed[slot] := true;
            END IF;
          ELSIF op = 'reset' THEN
            DELETE FROM ${counters} WHERE key = 'block:' || log.key;
            -- A row-level security policy or a trigger can skip a DELETE without an error.
            IF EXISTS (SELECT FROM ${counters} WHERE key = 'block:' || log.key) THEN
              RAISE 'a policy or a trigger on % kept a block from being deleted', '${counters}';
            END IF;
            block_ends[slot] := 0;
            log.times := '{}';
            log.hits := '{}';
            log.total := 0;
            changed[slot] := true;
          END IF;
          logs[slot] := log;

          IF block_end > now_ms THEN
            reply := reply || 0::bigint || (block_end - now_ms);
            CONTINUE;
          END IF;
          -- A denied call waits until its whole cost fits.
          needed := CASE WHEN allowed OR amount > quota THEN 1 ELSE amount END;
          run := 1;
          held := log.total - log.hits[1];
          WHILE held > quota - needed LOOP
            run := run + 1;
            held := held - log.hits[run];
          END LOOP;
          reply := reply || greatest(0, quota - log.total)
            || coalesce(log.times[run] + window_ms - now_ms, 0);
        END LOOP;
      END LOOP;

      FOR i IN 1 .. cardinality(keys) LOOP
        CONTINUE WHEN NOT changed[i];
        log := logs[i];
        UPDATE ${counters}
          SET times = log.times, hits = log.hits, total = log.total, expires_at = log.expires_at
          WHERE key = log.key;
      END LOOP;
      RETURN reply;
    END $body$;`;
}

/** `block_end` is null until the block's row has been read, and 0 if the window has no block. */
const READ_WINDOW = `
          slot := array_position(keys, windows -> w ->> 0);
          log := logs[slot];
          quota := windows -> w ->> 1;
          window_ms := windows -> w ->> 2;
          amount := coalesce((windows -> w ->> 4)::bigint, 1);
          block_ms := coalesce((windows -> w ->> 5)::bigint, 0);
          block_end := CASE WHEN block_ms > 0 THEN block_ends[slot] ELSE 0 END;`;

/** Hits that were made at `cutoff` or before do not count. The end of a block cancels hits. */
const READ_CUTOFF = `
          cutoff := greatest(now_ms - window_ms, CASE WHEN block_end <= now_ms THEN block_end - 1 END);`;
