-- kndb-fuzz script, format 1
-- | A changed row conflicts, by UPDATE
-- | invariant: one-live (No two live rows conflict; a NULL valid_time counts as all time.)
-- | found on:  paper
-- | expected:  at most one of these rows is live
-- | observed:  live   (1, 'a') = 'y' INFERRED/0/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- |            live   (1, 'a') = 'w' INFERRED/0/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'w', '{s1}', '[2022-01-01,)', 'INFERRED', 0, 0.5);
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'y', '{s1}', '[2020-01-01,2021-01-01)', 'INFERRED', 0, 0.5);
UPDATE fact SET valid_time = '[2020-01-01,infinity)';
