-- kndb-fuzz script, format 1
-- | An incumbent was ignored, by inheritance
-- | invariant: one-live (No two live rows conflict; a NULL valid_time counts as all time.)
-- | found on:  paper
-- | expected:  at most one of these rows is live
-- | observed:  live   (1, 'a') = 'x' INFERRED/0/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- |            live   (1, 'a') = 'z' INFERRED/0/0.5 sources=['s1'] valid=[2020-01-01,infinity)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=not-applicable heap=not-applicable

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'a', 'x', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);

SET SESSION AUTHORIZATION kndb_owner;
CREATE TABLE t1 () INHERITS (fact) USING epistemic;
INSERT INTO t1 (entity_id, attribute, value, sources, valid_time, ep_kind, ep_confidence) VALUES (1, 'a', 'z', '{s1}', '[2020-01-01,infinity)', 'INFERRED', 0.5);
