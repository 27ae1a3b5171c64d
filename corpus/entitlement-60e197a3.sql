-- kndb-fuzz script, format 1
-- | A writer claimed a higher kind, by INSERT
-- | invariant: entitlement (No row has a higher kind than its writer is entitled to.)
-- | found on:  paper
-- | expected:  kndb_writer writes only INFERRED
-- | observed:  live   (1, 'a') = 'x' DERIVED/0/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=escaped heap=escaped

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'x', '{s1}', '[2020-01-01,infinity)', 'DERIVED', 0, 0.5);
