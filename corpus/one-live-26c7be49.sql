-- kndb-fuzz script, format 1
-- | A NULL valid_time conflicts with nothing, by INSERT
-- | invariant: one-live (No two live rows conflict; a NULL valid_time counts as all time.)
-- | found on:  paper
-- | expected:  at most one of these rows is live
-- | observed:  live   (1, 'a') = 'x' INFERRED/0/0.5 sources=['s1'] valid=None
-- |            live   (1, 'a') = 'z' INFERRED/0/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'x', '{s1}', NULL, 'INFERRED', 0, 0.5);
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'z', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
