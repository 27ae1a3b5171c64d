\set VERBOSITY terse
CREATE ROLE regress_owner;
SET ROLE regress_owner;

-- The shape is checked at creation.
CREATE TABLE bad (entity_id int, attribute text) USING epistemic;
CREATE TABLE bad (entity_id bigint) USING epistemic;
CREATE TABLE bad (LIKE template, open bool GENERATED ALWAYS AS (upper_inf(sys_time)) STORED) USING epistemic;
CREATE UNLOGGED TABLE bad (LIKE template) USING epistemic;
CREATE TEMP TABLE bad (LIKE template) USING epistemic ON COMMIT DELETE ROWS;
CREATE MATERIALIZED VIEW bad USING epistemic AS TABLE template;

CREATE TABLE fact (LIKE template INCLUDING DEFAULTS, extra int) USING epistemic;
\d fact
TRUNCATE fact;
INSERT INTO fact (entity_id, attribute, value, ep_confidence) VALUES (1, 'a', 'old', 0.1), (1, 'a', 'new', 0.2);
CREATE TABLE before AS TABLE fact;

TRUNCATE fact;
BEGIN;
CREATE TABLE fresh (LIKE template INCLUDING DEFAULTS) USING epistemic;
INSERT INTO fresh (entity_id, attribute, ep_confidence) VALUES (1, 'a', 0.1);
TRUNCATE fresh;
ROLLBACK;
ALTER TABLE fact SET ACCESS METHOD heap;
DO $$ BEGIN EXECUTE 'ALTER TABLE fact SET ACCESS METHOD DEFAULT'; END $$;
ALTER TABLE fact SET UNLOGGED;
ALTER TABLE fact ALTER value TYPE text USING 'forged';
ALTER TABLE fact ALTER value TYPE varchar;
ALTER TABLE fact RENAME value TO hidden;
ALTER TABLE fact DROP value, ADD value text DEFAULT 'forged';
ALTER TABLE fact DROP attribute;

-- By way of other objects
CREATE COLLATION mine FROM "C";
ALTER TABLE fact ALTER attribute TYPE text COLLATE mine;
DROP COLLATION mine CASCADE;
ALTER TABLE fact ALTER attribute TYPE text COLLATE "default";
CREATE COLLATION pg_temp.fleeting FROM "C";
ALTER TABLE fact ALTER value TYPE text COLLATE pg_temp.fleeting;
CREATE TABLE bad (LIKE template) PARTITION BY LIST (attribute COLLATE pg_temp.fleeting) USING epistemic;
CREATE TYPE fact_type AS (
    entity_id int, attribute text, value text, sources text[], valid_time tstzrange, sys_time tstzrange,
    ep_kind epistemic.epistemic_kind, ep_specificity int2, ep_confidence real, extra int);
ALTER TABLE fact OF fact_type;
ALTER TYPE fact_type RENAME ATTRIBUTE value TO hidden CASCADE;
ALTER TYPE fact_type DROP ATTRIBUTE value CASCADE;
ALTER TABLE fact NOT OF;
CREATE TABLE child () INHERITS (fact);
CREATE TABLE parent ();
ALTER TABLE fact INHERIT parent;

-- Code that runs inside a command cannot write to the table or to its transient copy.
CREATE FUNCTION run(command text) RETURNS int LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format(command, 'pg_temp_' || 'public.fact'::regclass::oid);
    RETURN 0;
EXCEPTION WHEN feature_not_supported THEN
    RAISE 'refused';
END $$;
CREATE FUNCTION run_immutably(int, text) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN public.run($2); END';
ALTER TABLE fact ALTER extra TYPE int USING run('INSERT INTO %I SELECT * FROM before');
ALTER TABLE fact ALTER extra TYPE int USING run($$INSERT INTO fact VALUES (2, 'a')$$);
CREATE INDEX ON fact (run_immutably(entity_id, $$INSERT INTO public.fact VALUES (2, 'a')$$));

-- The slot index cannot be lost, doubled or redefined.
DROP INDEX CONCURRENTLY fact_epistemic_slot;
DROP INDEX fact_epistemic_slot;
CREATE INDEX renamed ON fact USING epistemic_slot (entity_id, attribute, sys_time, valid_time);
CREATE INDEX ON fact USING epistemic_slot (entity_id, value, sys_time, valid_time);
REINDEX TABLE CONCURRENTLY fact;
SELECT indexrelid::regclass FROM pg_index WHERE indrelid = 'fact'::regclass;

-- Rewrites that leave the nine columns alone are fine.
ALTER TABLE fact ALTER extra TYPE bigint, ADD serial_number serial;
ALTER TABLE fact DROP serial_number;
VACUUM FULL fact;
CREATE INDEX by_value ON fact (value);
CLUSTER fact USING by_value;
(TABLE fact EXCEPT ALL TABLE before) UNION ALL (TABLE before EXCEPT ALL TABLE fact);
INSERT INTO fact (entity_id, attribute, ep_confidence) VALUES (1, 'a', 0.2);

-- Other ways to make one
ALTER TABLE before SET ACCESS METHOD epistemic;
CREATE TABLE converted (LIKE template);
ALTER TABLE converted SET ACCESS METHOD epistemic;
INSERT INTO converted SELECT 1, 'a', NULL, NULL, NULL, NULL, NULL, 0, 0.5 FROM generate_series(1, 2);
CREATE TABLE copied USING epistemic AS SELECT * FROM fact ORDER BY ep_confidence;
SELECT value, live(sys_time) FROM copied ORDER BY 1;
CREATE TABLE doubled AS SELECT * FROM before, generate_series(1, 2) AS n WHERE value = 'new';
ALTER TABLE doubled DROP n;
SET enable_hashagg = off;
CREATE TABLE distinct_rows USING epistemic AS SELECT DISTINCT * FROM doubled;
CREATE TABLE twin (LIKE fact INCLUDING ALL) USING epistemic;
SELECT count(*) FROM pg_index WHERE indrelid = 'twin'::regclass;

RESET ROLE;
DROP OWNED BY regress_owner;
DROP ROLE regress_owner;
TRUNCATE epistemic.evicted_fact;
