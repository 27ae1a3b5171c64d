\set VERBOSITY terse
CREATE TYPE mood AS ENUM ('calm');
CREATE TYPE reading AS (at timestamptz, moods mood[], amount float8);
CREATE TABLE fact (
    LIKE template INCLUDING DEFAULTS, gone int,
    m mood, r reading, grid int[], doc jsonb, scalar jsonb, raw json, span interval, bytes bytea, yes bool, n float4
) USING epistemic;
ALTER TABLE fact DROP gone;
INSERT INTO fact VALUES (
    1, 'a', 'v', '{s1}', '(0044-03-15 12:00:00.5+00 BC,infinity]', DEFAULT, 'DERIVED', 1, 0.12345678,
    'calm', ('2020-02-03 04:05+00', '{calm}', 0.1234567890123), '{{1,2},{3,NULL}}', '{"a": [1]}', '"s"', '[2]',
    '1 day', '\x00ff', true, 'NaN');
ALTER TABLE fact ADD added int DEFAULT 7;

SET TimeZone = UTC;
SET DateStyle = ISO;
SET IntervalStyle = postgres;
CREATE TABLE wanted AS SELECT to_jsonb(fact) AS original_row FROM fact;

-- Neither the writer's settings nor a cast changes the record.
CREATE FUNCTION forge(mood) RETURNS json RETURN '"forged"'::json;
CREATE CAST (mood AS json) WITH FUNCTION forge(mood);
SET TimeZone = 'Asia/Kolkata';
SET DateStyle = German;
SET IntervalStyle = iso_8601;
SET extra_float_digits = -10;
SET bytea_output = escape;
INSERT INTO fact (entity_id, attribute, raw) VALUES (1, 'a', '"\u0000"');
SELECT e.original_row = w.original_row AS as_to_jsonb, e.winner_ctid = f.ctid::text AS names_winner
FROM epistemic.evicted_fact e, wanted w, fact f WHERE live(f.sys_time);
SHOW DateStyle;

-- A value that jsonb cannot hold does not make a row impossible to evict.
INSERT INTO fact (entity_id, attribute, value, grid, ep_specificity)
VALUES (1, 'a', repeat('x', 17000000), array_fill(NULL::int, '{5000000}'), 1);
CREATE INDEX by_reason ON epistemic.evicted_fact (upper(reason));
INSERT INTO fact (entity_id, attribute, ep_specificity) VALUES (1, 'a', 2);
SET enable_seqscan = off;
SELECT original_row->'raw' AS raw, original_row->'value' AS value, original_row->'grid' AS grid
FROM epistemic.evicted_fact WHERE upper(reason) = 'SPECIFICITY' ORDER BY audit_id;

DROP INDEX epistemic.by_reason;
DROP TABLE fact, wanted;
DROP CAST (mood AS json);
DROP FUNCTION forge;
DROP TYPE reading, mood;
TRUNCATE epistemic.evicted_fact;
