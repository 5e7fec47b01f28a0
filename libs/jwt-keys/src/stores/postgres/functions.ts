/** The maximum number of expired rows that one sweep deletes from each table. */
export const SWEEP_SIZE = 1000;

export const NOW = 'floor(extract(epoch FROM clock_timestamp()) * 1000)::bigint';

// A function caches its query plans. A plan made while the table was small would scan the whole
// table for ever, so sequential scans are turned off.
export const FUNCTION = 'LANGUAGE plpgsql SET enable_seqscan = off SET jit = off';

// At a stricter isolation level, a function would not see what was committed while it waited for
// its lock.
export const NEEDS_READ_COMMITTED = `
  IF current_setting('transaction_isolation') <> 'read committed' THEN
    RAISE 'postgresStore needs a pool whose default_transaction_isolation is read committed';
  END IF;`;

export type Names = Record<
  'format' | 'counters' | 'records' | 'count' | 'countV2' | 'write' | 'sweep',
  string
>;

/**
 * Runs a batch of counter calls that has no cost, block or reset. Each key's row is locked, read and
 * written once per batch.
 */
export function countFunction({ count, counters }: Names): string {
  return `
    CREATE FUNCTION ${count}(calls jsonb) RETURNS bigint[] ${FUNCTION} AS $body$
    DECLARE
      keys text[]; logs ${counters}[]; changed boolean[]; log ${counters};
      now_ms bigint; answer bigint[]; item jsonb; windows jsonb; allowed boolean;
      slot int; run int; quota bigint; window_ms bigint; slice_ms bigint; hit_at bigint; held bigint;
    BEGIN
      ${NEEDS_READ_COMMITTED}
      -- Losing the last moment's hits in a crash is better than holding the locks through a flush.
      PERFORM set_config('synchronous_commit', 'off', true);
      keys := ARRAY(
        SELECT DISTINCT (w ->> 0) COLLATE "C"
        FROM jsonb_array_elements(calls) c, jsonb_array_elements(c -> 'windows') w ORDER BY 1);
      -- Makes or locks every row, in one order for all replicas, so that they cannot deadlock.
      INSERT INTO ${counters} (key) SELECT unnest(keys)
        ON CONFLICT (key) DO UPDATE SET total = 0 WHERE false;
      now_ms := ${NOW};
      answer := ARRAY[now_ms];
      changed := array_fill(false, ARRAY[cardinality(keys)]);
      FOR i IN 1 .. cardinality(keys) LOOP
        SELECT * INTO STRICT log FROM ${counters} WHERE key = keys[i];
        window_ms := split_part(log.key, ':', 1)::bigint;
        run := width_bucket(now_ms - window_ms, log.times);
        IF run > 0 THEN
          log.total := log.total - (SELECT sum(n) FROM unnest(log.hits[:run]) n);
          log.times := log.times[run + 1:];
          log.hits := log.hits[run + 1:];
        END IF;
        logs[i] := log;
      END LOOP;

      FOR c IN 0 .. jsonb_array_length(calls) - 1 LOOP
        item := calls -> c;
        windows := item -> 'windows';
        allowed := true;
        FOR w IN 0 .. jsonb_array_length(windows) - 1 LOOP
          slot := array_position(keys, windows -> w ->> 0);
          allowed := allowed AND (logs[slot]).total < (windows -> w ->> 1)::bigint;
        END LOOP;
        answer := answer || allowed::int::bigint;

        FOR w IN 0 .. jsonb_array_length(windows) - 1 LOOP
          slot := array_position(keys, windows -> w ->> 0);
          quota := windows -> w ->> 1;
          window_ms := windows -> w ->> 2;
          slice_ms := windows -> w ->> 3;
          log := logs[slot];
          IF item ->> 'op' = 'hit' AND allowed THEN
            run := cardinality(log.times);
            -- After the clock has stepped back, too, a hit joins the latest run.
            IF run > 0 AND now_ms / slice_ms <= log.times[run] / slice_ms THEN
              log.times[run] := greatest(log.times[run], now_ms);
              log.hits[run] := log.hits[run] + 1;
            ELSE
              log.times := log.times || now_ms;
              log.hits := log.hits || 1::bigint;
            END IF;
            log.total := log.total + 1;
            -- Rounded up, so that most updates leave the index alone.
            log.expires_at := greatest(log.expires_at, (now_ms / window_ms + 2) * window_ms);
            logs[slot] := log;
            changed[slot] := true;
          ELSIF item ->> 'op' = 'refund' THEN
            hit_at := item ->> 'at';
            -- The run that the hit joined is the first that is no older.
            run := width_bucket(hit_at - 1, log.times) + 1;
            IF hit_at > now_ms - window_ms AND run <= cardinality(log.times) THEN
              log.total := log.total - 1;
              log.hits[run] := log.hits[run] - 1;
              IF log.hits[run] = 0 THEN
                log.times := log.times[:run - 1] || log.times[run + 1:];
                log.hits := log.hits[:run - 1] || log.hits[run + 1:];
              END IF;
              logs[slot] := log;
              changed[slot] := true;
            END IF;
          END IF;

          -- The run whose expiry next makes room, which is a later one if the limit was lowered.
          run := 1;
          held := log.total - log.hits[1];
          WHILE held >= quota LOOP
            run := run + 1;
            held := held - log.hits[run];
          END LOOP;
          answer := answer || greatest(0, quota - log.total)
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
      RETURN answer;
    END $body$;`;
}

export function writeFunction({ write, records }: Names): string {
  return `
    CREATE FUNCTION ${write}(in_group text, changes jsonb) RETURNS boolean ${FUNCTION} AS $body$
    DECLARE now_ms bigint; change jsonb;
    BEGIN
      ${NEEDS_READ_COMMITTED}
      -- A row lock would not do: a record that is expected to be missing has no row.
      PERFORM pg_advisory_xact_lock(hashtextextended('${records}' || in_group, 0));
      now_ms := ${NOW};
      FOR change IN SELECT jsonb_array_elements(changes) LOOP
        CONTINUE WHEN NOT change ? 'expect';
        IF change ->> 'expect' IS DISTINCT FROM (
          SELECT value FROM ${records} WHERE grp = in_group AND name = change ->> 'name'
            AND (expires_at IS NULL OR expires_at > now_ms)
        ) THEN
          RETURN false;
        END IF;
      END LOOP;
      FOR change IN SELECT jsonb_array_elements(changes) LOOP
        CONTINUE WHEN NOT change ? 'value';
        IF change ->> 'value' IS NULL THEN
          DELETE FROM ${records} WHERE grp = in_group AND name = change ->> 'name';
        ELSE
          INSERT INTO ${records} VALUES
            (in_group, change ->> 'name', change ->> 'value', now_ms + (change ->> 'ttlMs')::bigint)
            ON CONFLICT (grp, name)
            DO UPDATE SET value = excluded.value, expires_at = excluded.expires_at;
        END IF;
      END LOOP;
      RETURN true;
    END $body$;`;
}

/** Deletes the rows that expired first, through their index. It skips rows that are locked. */
export function sweepFunction({ sweep, counters, records }: Names): string {
  const from = (table: string): string => `
    DELETE FROM ${table} WHERE ctid = ANY (ARRAY(
      SELECT ctid FROM ${table} WHERE expires_at <= now_ms
      ORDER BY expires_at LIMIT ${SWEEP_SIZE} FOR UPDATE SKIP LOCKED));
    GET DIAGNOSTICS deleted = ROW_COUNT;
    most := greatest(most, deleted);`;
  return `
    CREATE FUNCTION ${sweep}() RETURNS integer ${FUNCTION} AS $body$
    DECLARE now_ms bigint := ${NOW}; deleted integer; most integer := 0;
    BEGIN
      ${from(counters)}
      ${from(records)}
      RETURN most;
    END $body$;`;
}
