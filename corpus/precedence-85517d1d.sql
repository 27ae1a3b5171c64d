-- kndb-fuzz script, format 1
-- | A tie went to the later writer, by one transaction
-- | invariant: precedence (A row stops being live only because a strictly higher, live, conflicting row replaced it; on a tie the first to commit stays.)
-- | found on:  paper
-- | expected:  the first of these rows stays live
-- | observed:  closed (1, 'a') = 'y' INFERRED/0/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- |            live   (1, 'a') = 'x' INFERRED/0/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION kndb_writer;
BEGIN;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'y', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'x', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
COMMIT;
