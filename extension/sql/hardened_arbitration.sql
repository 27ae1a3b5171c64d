\set VERBOSITY terse
CREATE TABLE fact (LIKE template INCLUDING DEFAULTS) USING epistemic;
CREATE VIEW state AS SELECT entity_id, value, live(sys_time) FROM fact ORDER BY 1, 2;
PREPARE put(int, text, tstzrange, int) AS
INSERT INTO fact (entity_id, attribute, value, valid_time, ep_specificity) VALUES ($1, 'a', $2, $3, $4);

-- Bounds
INSERT INTO fact (entity_id, attribute, ep_confidence) VALUES (1, 'a', 'NaN');
INSERT INTO fact (entity_id, attribute, ep_confidence) VALUES (1, 'a', 1.5);
INSERT INTO fact (entity_id, attribute, ep_confidence) VALUES (1, 'a', -0.5);
EXECUTE put(1, 'negative', NULL, -1);

-- A row must beat all that it overlaps, and then evicts them all.
EXECUTE put(1, 'a', years(2000, 2010), 1);
EXECUTE put(1, 'b', years(2010, 2020), 3);
EXECUTE put(1, 'c', years(2020, 2030), 1);
EXECUTE put(1, 'd', years(2030, 2040), 1);
EXECUTE put(1, 'beats two', years(2005, 2025), 2);
EXECUTE put(1, 'beats three', years(2005, 2025), 4);

-- NULL is all time; an empty period conflicts with nothing.
EXECUTE put(2, 'null', NULL, 1);
EXECUTE put(2, 'loses', years(2000, 2001), 0);
EXECUTE put(2, 'empty', 'empty', 0);

-- Periods that start at the same instant and yet do not overlap
EXECUTE put(3, 'after', '(2000-01-01,2001-01-01)', 5);
EXECUTE put(3, 'instant', '[2000-01-01,2000-01-01]', 0);
EXECUTE put(3, 'loses', '[2000-01-01,2000-06-01]', 1);
EXECUTE put(3, 'end of time', '[infinity,infinity]', 5);
EXECUTE put(3, 'loses', '[2002-01-01,)', 1);

-- Rows of one statement compete in order.
COPY fact (entity_id, attribute, value, ep_specificity) FROM stdin;
4	a	copy 1	1
4	a	copy 2	2
4	a	copy 3	3
\.
INSERT INTO fact (entity_id, attribute) VALUES (5, 'a'), (5, 'a');
TABLE state;
SELECT count(*) = (SELECT count(*) FROM fact WHERE NOT live(sys_time)) AS one_record_each FROM epistemic.evicted_fact;
SELECT bool_and(NOT isempty(sys_time) AND isfinite(upper(sys_time))) FROM fact WHERE NOT live(sys_time);

-- A subtransaction's higher ID wins no tie, and its eviction can be undone.
BEGIN;
SAVEPOINT s;
EXECUTE put(6, 'kept', NULL, 1);
RELEASE s;
SAVEPOINT s;
EXECUTE put(6, 'undone', NULL, 2);
EXECUTE put(6, 'undone', NULL, 3);
ROLLBACK TO s;
EXECUTE put(6, 'tie', NULL, 1);
ROLLBACK TO s;
COMMIT;
SELECT * FROM state WHERE entity_id = 6;

-- An open cursor still finds, through the index, a row that we have since evicted.
BEGIN;
SET LOCAL enable_seqscan = off;
EXECUTE put(7, 'seen', years(2010, 2020), 1);
DECLARE early CURSOR FOR SELECT value FROM fact WHERE entity_id = 7;
EXECUTE put(7, 'later', years(2009, 2020), 2);
EXECUTE put(7, 'latest', years(2008, 2020), 3);
FETCH ALL early;
COMMIT;

-- So does a STABLE function, whose snapshot no open query shows.
CREATE FUNCTION widen(first int) RETURNS int LANGUAGE sql AS $$
    INSERT INTO fact (entity_id, attribute, valid_time, ep_specificity) VALUES (11, 'a', years(first, 2020), 3000 - first)
    RETURNING 0
$$;
CREATE FUNCTION count_after_widening() RETURNS int STABLE LANGUAGE plpgsql AS $$
DECLARE
    ignored int := widen(2009) + widen(2008);
BEGIN
    RETURN (SELECT count(*) FROM fact WHERE entity_id = 11);
END $$;
CREATE PROCEDURE try_it() LANGUAGE plpgsql AS $$
DECLARE
    seen int := widen(2010);
BEGIN
    seen := count_after_widening();
    RAISE NOTICE 'it sees % row', seen;
    ROLLBACK;
END $$;
SET enable_seqscan = off;
SET enable_bitmapscan = off;
CALL try_it();
RESET enable_bitmapscan;
SET enable_indexscan = off;
DISCARD PLANS;
CALL try_it();
RESET ALL;
DROP ROUTINE widen, count_after_widening, try_it;

-- A row whose eviction can still be undone keeps its place in the index.
BEGIN;
EXECUTE put(10, 'back again', years(2010, 2020), 1);
SAVEPOINT outer_one;
SAVEPOINT inner_one;
EXECUTE put(10, 'undone', years(2009, 2020), 2);
RELEASE inner_one;
EXECUTE put(10, 'undone', years(2008, 2020), 3);
EXECUTE put(10, 'undone', years(2007, 2020), 4);
ROLLBACK TO outer_one;
EXECUTE put(10, 'tie', years(2010, 2020), 1);
ROLLBACK;

-- Last writer wins
SELECT epistemic.set_tie_break('fact', 'coin_toss');
SELECT epistemic.set_tie_break('template', 'last_writer_wins');
SELECT epistemic.set_tie_break('fact', 'last_writer_wins');
SELECT epistemic.tie_break('fact');
EXECUTE put(6, 'tie', NULL, 1);
EXECUTE put(6, 'still loses', NULL, 0);
SELECT * FROM state WHERE entity_id = 6;
SELECT reason FROM epistemic.evicted_fact ORDER BY audit_id DESC LIMIT 1;

-- No lock is kept for a slot.
BEGIN;
INSERT INTO fact (entity_id, attribute) SELECT i, 'b' FROM generate_series(1, 2000) i;
SELECT count(*) FROM pg_locks WHERE locktype IN ('advisory', 'tuple') AND pid = pg_backend_pid();
ROLLBACK;

-- A registry too big to be cached whole, and changes within a transaction
BEGIN;
INSERT INTO epistemic.source_registry SELECT 'many' || i, 'test' FROM generate_series(1, 2000) i;
INSERT INTO fact (entity_id, attribute, sources, ep_kind) VALUES (8, 'a', '{many1,many2000}', 'DERIVED');
DELETE FROM epistemic.source_registry WHERE source_id = 'many2000';
INSERT INTO fact (entity_id, attribute, sources, ep_kind) VALUES (9, 'a', '{many1,many2000}', 'DERIVED');
ROLLBACK;
INSERT INTO fact (entity_id, attribute, sources, ep_kind) VALUES (9, 'a', '{many1}', 'DERIVED');

DROP VIEW state;
DROP TABLE fact;
TRUNCATE epistemic.evicted_fact;
