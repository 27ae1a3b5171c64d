-- kndb-fuzz script, format 1
-- | An internal error was raised, by SET debug_parallel_query
-- | invariant: progress (A write that the rules accept is not refused, except by a constraint, a lock or a serialization failure; nothing crashes, hangs or raises XX000.)
-- | found on:  paper
-- | expected:  an answer or a refusal
-- | observed:  XX000: cannot update SecondarySnapshot during a parallel operation
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=not-applicable heap=not-applicable

SET SESSION AUTHORIZATION kndb_writer;
SET debug_parallel_query TO 'on';
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'z', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
CREATE TABLE t6901 USING epistemic AS SELECT * FROM fact;
