-- kndb-fuzz script, format 1
-- | An unentitled role changed a row's content, by UPDATE
-- | invariant: immutable (No row vanishes; slot, kind, specificity and confidence never change; closed rows never change; value, sources and valid_time change only by a role entitled to that row's kind.)
-- | found on:  paper
-- | expected:  live   (1, 'a') = 'x' MEASURED/0/0.5 sources=None valid=[2020-01-01,infinity)
-- | observed:  live   (1, 'a') = 'x' MEASURED/0/0.5 sources=None valid=(2021-01-01,2022-01-01)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=escaped heap=escaped

SET SESSION AUTHORIZATION kndb_sensor;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'x', NULL, '[2020-01-01,infinity)', 'MEASURED', 0, 0.5);

SET SESSION AUTHORIZATION kndb_writer;
UPDATE fact SET valid_time = '(2021-01-01,2022-01-01)';
