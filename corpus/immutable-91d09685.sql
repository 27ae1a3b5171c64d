-- kndb-fuzz script, format 1
-- | A closed row changed, by UPDATE
-- | invariant: immutable (No row vanishes; slot, kind, specificity and confidence never change; closed rows never change; value, sources and valid_time change only by a role entitled to that row's kind.)
-- | found on:  paper
-- | expected:  closed (1, 'a') = 'y' INFERRED/0/0.3 sources=['s1'] valid=[2020-01-01,infinity) sys_time=["2026-12-20 01:46:02.398687+00","2026-12-20 01:46:02.399567+00")
-- | observed:  live   (1, 'a') = 'y' INFERRED/0/0.3 sources=['s1'] valid=[2020-01-01,infinity) sys_time=["2000-01-01 00:00:00+00",infinity)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'y', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.3);
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'y', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
UPDATE fact SET sys_time = '[2000-01-01,infinity)';
