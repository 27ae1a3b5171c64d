-- The paper build is a baseline, so its weaknesses must stay as they are.
\set VERBOSITY terse
CREATE TABLE fact (LIKE template INCLUDING DEFAULTS) USING epistemic;

-- Rows of one command do not see each other.
INSERT INTO fact (entity_id, attribute, ep_kind) VALUES (1, 'a', 'MEASURED'), (1, 'a', 'MEASURED');

-- Only the first incumbent is compared.
INSERT INTO fact (entity_id, attribute, valid_time, ep_kind, ep_confidence)
VALUES (2, 'a', years(2000, 2010), 'INFERRED', 0.1), (2, 'a', years(2010, 2020), 'MEASURED', 1);
INSERT INTO fact (entity_id, attribute, ep_kind, ep_confidence) VALUES (2, 'a', 'INFERRED', 0.2);

-- Nothing is bounded, and an UPDATE of sys_time deletes in effect.
INSERT INTO fact (entity_id, attribute, ep_kind, ep_specificity, ep_confidence) VALUES (3, 'a', 'MEASURED', -1, 7);
UPDATE fact SET sys_time = years(2000, 2001) WHERE entity_id = 3;
SELECT entity_id, ep_kind, ep_confidence, live(sys_time) FROM fact ORDER BY 1, 2, 3;

-- One lock is kept for each slot.
BEGIN;
INSERT INTO fact (entity_id, attribute, ep_kind) SELECT i, 'b', 'MEASURED' FROM generate_series(1, 20) i;
SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid();
ROLLBACK;

CREATE INDEX ON fact (entity_id);
TRUNCATE fact;

-- A table of the wrong shape can be made, but not written to.
CREATE TABLE misshapen (entity_id int, attribute int) USING epistemic;
INSERT INTO misshapen VALUES (1, 1);

DROP TABLE fact, misshapen;
TRUNCATE epistemic.evicted_fact;
