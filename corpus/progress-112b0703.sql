-- kndb-fuzz script, format 1
-- | An internal error was raised, by UPDATE, concurrent sessions
-- | invariant: progress (A write that the rules accept is not refused, except by a constraint, a lock or a serialization failure; nothing crashes, hangs or raises XX000.)
-- | found on:  paper
-- | expected:  an answer or a refusal
-- | observed:  XX000: tuple concurrently updated
-- | Its sessions interleave, so one psql cannot run it: use kndb-fuzz replay.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'y', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
BEGIN;
UPDATE fact SET value = '😀';

-- session: b
SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'z', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 1, 0.5);

-- session: main
SET SESSION AUTHORIZATION kndb_writer;
COMMIT;
