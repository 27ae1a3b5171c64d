-- kndb-fuzz script, format 1
-- | A row breaks confidence bounds, by INSERT
-- | invariant: rules (Every row met R1 to R5 when it was last written; confidence is in [0, 1]; specificity is not negative.)
-- | found on:  paper
-- | expected:  the write is refused
-- | observed:  live   (1, 'a') = 'y' DERIVED/0/1.5 sources=['s1'] valid=[2020-01-01,infinity)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION kndb_sensor;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'y', '{s1}', '[2020-01-01,infinity)', 'DERIVED', 0, 1.5);
