-- kndb-fuzz script, format 1
-- | An acceptable write was refused, by UPDATE
-- | invariant: progress (A write that the rules accept is not refused, except by a constraint, a lock or a serialization failure; nothing crashes, hangs or raises XX000.)
-- | found on:  paper
-- | expected:  the write succeeds
-- | observed:  22000: range lower bound must be less than or equal to range upper bound
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'x', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
UPDATE fact SET sys_time = '[2999-01-01,infinity)';
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'x', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 1, 0.5);
