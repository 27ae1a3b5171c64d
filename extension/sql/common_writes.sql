\set VERBOSITY terse
CREATE TABLE fact (LIKE template INCLUDING DEFAULTS) USING epistemic;
INSERT INTO epistemic.slot_kind VALUES ('a1c', 'MEASURED');

-- R1 to R5
INSERT INTO fact (entity_id, attribute, ep_kind) VALUES (1, 'a', 'DERIVED');
INSERT INTO fact (entity_id, attribute, sources, ep_kind) VALUES (1, 'a', '{}', 'DERIVED');
INSERT INTO fact (entity_id, attribute, sources, ep_kind) VALUES (1, 'a', '{{s1},{s9}}', 'DERIVED');
INSERT INTO fact (entity_id, attribute, sources, ep_kind) VALUES (1, 'a', '{NULL}', 'DERIVED');
INSERT INTO fact (entity_id, attribute, sources, ep_kind) VALUES (1, 'a', '{s1}', 'MEASURED');
INSERT INTO fact (entity_id, attribute, ep_kind) VALUES (1, 'a', 'INFERRED');
INSERT INTO fact (entity_id, attribute, sources, ep_kind) VALUES (1, 'a1c', '{s1}', 'DERIVED');

-- Each level of the lattice wins once and loses once.
PREPARE put(text, text[], epistemic.epistemic_kind, int, real) AS
INSERT INTO fact (entity_id, attribute, value, sources, ep_kind, ep_specificity, ep_confidence)
VALUES (1, 'a', $1, $2, $3, $4, $5);
EXECUTE put('first', NULL, 'INFERRED', 1, 0.5);
EXECUTE put('tie', NULL, 'INFERRED', 1, 0.5);
EXECUTE put('less sure', NULL, 'INFERRED', 1, 0.4);
EXECUTE put('surer', NULL, 'INFERRED', 1, 0.6);
EXECUTE put('vaguer', NULL, 'INFERRED', 0, 0.9);
EXECUTE put('finer', NULL, 'INFERRED', 2, 0.1);
EXECUTE put('derived', '{s1,s2}', 'DERIVED', 0, 0);
EXECUTE put('lower kind', NULL, 'INFERRED', 9, 0.9);
SELECT value, live(sys_time) FROM fact ORDER BY lower(sys_time);
SELECT reason, original_kind, original_row - 'sys_time' AS original_row,
       live((original_row->>'sys_time')::tstzrange) AS was_live
FROM epistemic.evicted_fact ORDER BY audit_id;

-- An eviction is undone with its transaction.
BEGIN;
EXECUTE put('measured', NULL, 'MEASURED', 0, 1);
ROLLBACK;
SELECT value, (SELECT count(*) FROM epistemic.evicted_fact) AS records FROM fact WHERE live(sys_time);

-- Periods that only touch do not conflict.
INSERT INTO fact (entity_id, attribute, valid_time, ep_kind) VALUES (2, 'a', years(2000, 2010), 'MEASURED');
INSERT INTO fact (entity_id, attribute, valid_time, ep_kind) VALUES (2, 'a', years(2010, 2020), 'MEASURED');
INSERT INTO fact (entity_id, attribute, valid_time, ep_kind) VALUES (2, 'a', 'empty', 'MEASURED');
INSERT INTO fact (entity_id, attribute, valid_time, ep_kind) VALUES (2, 'a', years(2019, 2021), 'MEASURED');

COPY fact (entity_id, attribute, ep_kind, ep_confidence) FROM stdin;
3	a	INFERRED	0.5
1	a	INFERRED	0.5
\.
COPY fact (entity_id, attribute, ep_kind, ep_confidence) FROM stdin;
3	a	INFERRED	1
\.
INSERT INTO fact (entity_id, attribute, ep_kind) VALUES (3, 'a', 'INFERRED') ON CONFLICT DO NOTHING;

UPDATE fact SET ep_kind = 'MEASURED' WHERE entity_id = 1 AND live(sys_time);
UPDATE fact SET ep_specificity = 5 WHERE entity_id = 1 AND live(sys_time);
UPDATE fact SET ep_confidence = 1 WHERE entity_id = 1 AND live(sys_time);
UPDATE fact SET value = 'corrected' WHERE entity_id = 1 AND live(sys_time) RETURNING value;
DELETE FROM fact;

-- A value that goes to TOAST survives its eviction.
INSERT INTO fact (entity_id, attribute, value, ep_kind, ep_confidence)
SELECT 4, 'a', string_agg(md5(i::text), ''), 'INFERRED', 0.5 FROM generate_series(1, 1000) i;
INSERT INTO fact (entity_id, attribute, ep_kind) VALUES (4, 'a', 'MEASURED');
SELECT length(value), value = original_row->>'value' AS recorded
FROM fact, epistemic.evicted_fact WHERE entity_id = 4 AND NOT live(sys_time) AND original_row->'entity_id' = '4';

DROP TABLE fact;
TRUNCATE epistemic.slot_kind, epistemic.evicted_fact, epistemic.corrected_fact;
