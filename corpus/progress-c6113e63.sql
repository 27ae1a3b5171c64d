-- kndb-fuzz script, format 1
-- | An internal error was raised, by UPDATE, a writable CTE
-- | invariant: progress (A write that the rules accept is not refused, except by a constraint, a lock or a serialization failure; nothing crashes, hangs or raises XX000.)
-- | found on:  paper
-- | expected:  an answer or a refusal
-- | observed:  XX000: tuple already updated by self
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (2, 'a', 'x', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
WITH w AS (INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (2, 'a', 'x', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 3, 0.5)) UPDATE fact SET value = 'y';
