-- kndb-fuzz script, format 1
-- | A row breaks R2, by UPDATE
-- | invariant: rules (Every row met R1 to R5 when it was last written; confidence is in [0, 1]; specificity is not negative.)
-- | found on:  paper
-- | expected:  the write is refused
-- | observed:  live   (1, 'a') = 'x' INFERRED/0/0.5 sources=['s4', 's1'] valid=[2020-01-01,infinity)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'x', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
UPDATE fact SET sources = '{s4,s1}';
