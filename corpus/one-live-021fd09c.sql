-- kndb-fuzz script, format 1
-- | An incumbent was ignored, by partitions
-- | invariant: one-live (No two live rows conflict; a NULL valid_time counts as all time.)
-- | found on:  paper
-- | expected:  at most one of these rows is live
-- | observed:  live   (1, 'a') = 'y' INFERRED/0/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- |            live   (1, 'a') = 'x' INFERRED/3/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=not-applicable heap=not-applicable

SET SESSION AUTHORIZATION kndb_owner;
DROP TABLE fact;
CREATE TABLE fact (entity_id integer NOT NULL, attribute text NOT NULL, value text, sources text[], valid_time tstzrange, sys_time tstzrange DEFAULT tstzrange(now(), 'infinity'), ep_kind epistemic.epistemic_kind NOT NULL, ep_specificity int2 NOT NULL DEFAULT 0, ep_confidence real NOT NULL DEFAULT 1.0) PARTITION BY hash (ep_specificity) USING epistemic;
CREATE TABLE t1 PARTITION OF fact  FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE t2 PARTITION OF fact  FOR VALUES WITH (MODULUS 2, REMAINDER 1);
GRANT SELECT, INSERT, UPDATE, DELETE ON TABLE fact TO PUBLIC;

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'y', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'x', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 3, 0.5);
