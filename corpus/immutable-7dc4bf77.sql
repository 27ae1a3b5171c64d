-- kndb-fuzz script, format 1
-- | A row vanished, by ALTER TABLE DETACH PARTITION, partitions
-- | invariant: immutable (No row vanishes; slot, kind, specificity and confidence never change; closed rows never change; value, sources and valid_time change only by a role entitled to that row's kind.)
-- | found on:  paper
-- | expected:  live   (1, 'a') = 'x' INFERRED/0/0.5 sources=None valid=[2020-01-01,infinity)
-- | observed:  no such row
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=not-applicable heap=not-applicable

SET SESSION AUTHORIZATION kndb_owner;
DROP TABLE fact;
CREATE TABLE fact (entity_id integer NOT NULL, attribute text NOT NULL, value text, sources text[], valid_time tstzrange, sys_time tstzrange DEFAULT tstzrange(now(), 'infinity'), ep_kind epistemic.epistemic_kind NOT NULL, ep_specificity int2 NOT NULL DEFAULT 0, ep_confidence real NOT NULL DEFAULT 1.0) PARTITION BY hash (sources) USING epistemic;
CREATE TABLE t1 PARTITION OF fact  FOR VALUES WITH (MODULUS 2, REMAINDER 0);
GRANT SELECT, INSERT, UPDATE, DELETE ON TABLE fact TO PUBLIC;

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'x', NULL, '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);

SET SESSION AUTHORIZATION kndb_owner;
ALTER TABLE fact DETACH PARTITION t1;
