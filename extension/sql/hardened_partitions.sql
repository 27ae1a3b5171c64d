\set VERBOSITY terse
CREATE TABLE bad (LIKE template) PARTITION BY LIST (ep_kind) USING epistemic;
CREATE TABLE bad (LIKE template) PARTITION BY HASH ((entity_id + 1)) USING epistemic;

CREATE TABLE fact (LIKE template INCLUDING DEFAULTS) PARTITION BY HASH (entity_id) USING epistemic;
ALTER TABLE fact SET ACCESS METHOD heap;
CREATE TABLE part0 PARTITION OF fact FOR VALUES WITH (MODULUS 2, REMAINDER 0) USING heap;
CREATE TABLE part0 PARTITION OF fact FOR VALUES WITH (MODULUS 2, REMAINDER 0) PARTITION BY LIST (value);
CREATE TABLE part0 PARTITION OF fact FOR VALUES WITH (MODULUS 2, REMAINDER 0) PARTITION BY LIST (attribute);
CREATE TABLE part0_rest PARTITION OF part0 DEFAULT;

CREATE TABLE plain (LIKE template);
ALTER TABLE fact ATTACH PARTITION plain FOR VALUES WITH (MODULUS 2, REMAINDER 1);
CREATE TABLE filled (LIKE template INCLUDING DEFAULTS) USING epistemic;
INSERT INTO filled (entity_id, attribute) VALUES (3, 'a');
ALTER TABLE fact ATTACH PARTITION filled FOR VALUES WITH (MODULUS 2, REMAINDER 1);
CREATE TABLE part1 (LIKE template) USING epistemic;
ALTER TABLE fact ATTACH PARTITION part1 FOR VALUES WITH (MODULUS 2, REMAINDER 1);

INSERT INTO fact (entity_id, attribute) SELECT i, 'a' FROM generate_series(1, 6) i;
INSERT INTO fact (entity_id, attribute) VALUES (1, 'a');
SELECT epistemic.set_tie_break('fact', 'last_writer_wins');
COPY fact (entity_id, attribute, ep_kind) FROM stdin;
1	a	\N
3	a	\N
\.
SELECT tableoid::regclass, live(sys_time), count(*) FROM fact GROUP BY 1, 2 ORDER BY 1, 2;
UPDATE fact SET entity_id = 3 WHERE entity_id = 2;

ALTER TABLE fact DETACH PARTITION part0;
ALTER TABLE fact DETACH PARTITION part1 CONCURRENTLY;
DROP TABLE part0;
DROP TABLE part1;
TRUNCATE fact;
ALTER TABLE part1 SET ACCESS METHOD heap;
ALTER TABLE fact ALTER value TYPE text USING 'forged';
ALTER TABLE fact RENAME value TO hidden;
SELECT count(*) FROM fact;

-- A parent that names no access method takes it from its first partition.
CREATE TABLE unnamed (LIKE template INCLUDING DEFAULTS) PARTITION BY RANGE (entity_id);
CREATE TABLE low PARTITION OF unnamed FOR VALUES FROM (0) TO (10) USING epistemic;
CREATE TABLE high PARTITION OF unnamed FOR VALUES FROM (10) TO (20);
INSERT INTO unnamed (entity_id, attribute) VALUES (11, 'a'), (11, 'a');
DROP TABLE low;

DROP TABLE fact, plain, filled, unnamed;
TRUNCATE epistemic.evicted_fact;
