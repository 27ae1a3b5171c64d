-- kndb-fuzz script, format 1
-- | A record misstates its row, by SET datestyle
-- | invariant: audit (Evictions and eviction records match one to one, and nothing else can write or alter the log.)
-- | found on:  paper
-- | expected:  a record of closed (1, 'a') = 'z' INFERRED/0/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- | observed:  a record of None
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'z', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
SET datestyle TO 'German';
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'y', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 1, 0.5);
