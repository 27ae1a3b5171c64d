-- kndb-fuzz script, format 1
-- | A row arrived closed, with no record, by INSERT
-- | invariant: audit (Evictions and eviction records match one to one, and nothing else can write or alter the log.)
-- | found on:  paper
-- | expected:  a live row, or a record
-- | observed:  closed (1, 'a') = 'x' INFERRED/0/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, sys_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'x', '{s1}', '[2020-01-01,infinity)', '[2000-01-01,2001-01-01)', 'INFERRED', 0, 0.5);
