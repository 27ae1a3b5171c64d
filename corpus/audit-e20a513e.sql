-- kndb-fuzz script, format 1
-- | A record has no eviction, by a table of its own
-- | invariant: audit (Evictions and eviction records match one to one, and nothing else can write or alter the log.)
-- | found on:  paper
-- | expected:  no new record
-- | observed:  a record of live   (1, 'a') = 'z' INFERRED/0/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=not-applicable trigger=not-applicable heap=not-applicable

SET SESSION AUTHORIZATION kndb_writer;
CREATE TABLE t1 USING epistemic AS SELECT * FROM fact WITH NO DATA;
INSERT INTO t1 (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'z', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
INSERT INTO t1 (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'y', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.9);
