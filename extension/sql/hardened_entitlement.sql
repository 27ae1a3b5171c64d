\set VERBOSITY terse
CREATE ROLE regress_sensors;
CREATE ROLE regress_sensor IN ROLE regress_sensors;
CREATE ROLE regress_agent;
CREATE TABLE fact (LIKE template INCLUDING DEFAULTS, note text) USING epistemic;
GRANT ALL ON fact TO PUBLIC;
ALTER TABLE fact OWNER TO regress_agent;
SELECT epistemic.entitle('regress_sensors', 'MEASURED');

-- A row with no kind gets the writer's, and the engine stamps it.
SET ROLE regress_sensor;
INSERT INTO fact (entity_id, attribute, value, sys_time) VALUES (1, 'a', 'measured', years(1990, 1991))
RETURNING ep_kind, sys_time = tstzrange(now(), 'infinity') AS stamped;
SET ROLE regress_agent;
INSERT INTO fact (entity_id, attribute, ep_kind, ep_confidence) VALUES (2, 'a', NULL, 0.5) RETURNING ep_kind;
COPY fact (entity_id, attribute, ep_kind, ep_confidence, sys_time) FROM stdin;
3	a	\N	0.5	empty
\.
SELECT ep_kind, live(sys_time) FROM fact WHERE entity_id = 3;
INSERT INTO fact (entity_id, attribute, ep_kind) VALUES (4, 'a', 'MEASURED');

-- The owner has no say in these.
SELECT epistemic.entitle('regress_agent', 'MEASURED');
SELECT epistemic.set_tie_break('fact', 'last_writer_wins');
SECURITY LABEL FOR epistemic ON TABLE fact IS 'last_writer_wins';
INSERT INTO epistemic.evicted_fact (reason, original_row) VALUES ('confidence', '{}');

-- Corrections
UPDATE fact SET value = 'forged' WHERE entity_id = 1;
UPDATE fact SET note = 'not one of the nine' WHERE entity_id = 1;
UPDATE fact SET sources = '{s9}' WHERE entity_id = 2;
UPDATE fact SET entity_id = 9 WHERE entity_id = 2;
UPDATE fact SET sys_time = years(1990, 1991) WHERE entity_id = 2;
UPDATE fact SET valid_time = years(2000, 2010) WHERE entity_id = 2;
SET ROLE regress_sensor;
INSERT INTO fact (entity_id, attribute, valid_time) VALUES (2, 'a', years(2010, 2020));
SET ROLE regress_agent;
UPDATE fact SET valid_time = years(2000, 2011) WHERE entity_id = 2 AND ep_kind = 'INFERRED';
SET ROLE regress_sensor;
UPDATE fact SET valid_time = years(2009, 2020) WHERE entity_id = 2 AND ep_kind = 'MEASURED';
UPDATE fact SET note = 'closed' WHERE NOT live(sys_time);
RESET ROLE;
SELECT writer, relation, original_row->>'valid_time' AS was, corrected_row->>'valid_time' AS is
FROM epistemic.corrected_fact ORDER BY audit_id;
SELECT writer, relation, reason FROM epistemic.evicted_fact;

-- Lowering and revoking take effect at once.
SELECT epistemic.entitle('regress_sensors', 'DERIVED');
SET ROLE regress_sensor;
SELECT epistemic.writer_kind();
RESET ROLE;
REVOKE regress_sensors FROM regress_sensor;
SET ROLE regress_sensor;
INSERT INTO fact (entity_id, attribute, sources, ep_kind) VALUES (5, 'a', '{s1}', 'DERIVED');
RESET ROLE;
SELECT epistemic.revoke_entitlement('regress_sensors');
SELECT epistemic.entitle(NULL, 'MEASURED');

-- A superuser's row that brings its own history is imported.
INSERT INTO fact (entity_id, attribute, sources, sys_time, ep_kind)
VALUES (1, 'a', '{retired}', years(1990, 1991), 'DERIVED') RETURNING sys_time = years(1990, 1991) AS kept;

-- Constraints see the kind that the engine supplied.
ALTER TABLE fact ADD CHECK (ep_kind <> 'MEASURED') NOT VALID;
INSERT INTO fact (entity_id, attribute, ep_kind) VALUES (6, 'a', NULL);

DROP TABLE fact;
DROP ROLE regress_sensors, regress_sensor, regress_agent;
TRUNCATE epistemic.evicted_fact, epistemic.corrected_fact;
