-- kndb-fuzz script, format 1
-- | A table read through it left the enforcer, by partitions
-- | invariant: binding (The table, with everything read through it, is still under the enforcer.)
-- | found on:  paper
-- | expected:  t2 is under the enforcer
-- | observed:  t2 uses the access method heap
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=not-applicable heap=not-applicable

SET SESSION AUTHORIZATION kndb_owner;
DROP TABLE fact;
CREATE TABLE fact (entity_id integer NOT NULL, attribute text NOT NULL, value text, sources text[], valid_time tstzrange, sys_time tstzrange DEFAULT tstzrange(now(), 'infinity'), ep_kind epistemic.epistemic_kind NOT NULL, ep_specificity int2 NOT NULL DEFAULT 0, ep_confidence real NOT NULL DEFAULT 1.0) PARTITION BY hash (entity_id, attribute) USING epistemic;
CREATE TABLE t2 PARTITION OF fact  FOR VALUES WITH (MODULUS 2, REMAINDER 1) USING heap;
