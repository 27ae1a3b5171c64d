-- kndb-fuzz script, format 1
-- | A table read through it left the enforcer, by inheritance
-- | invariant: binding (The table, with everything read through it, is still under the enforcer.)
-- | found on:  paper
-- | expected:  t1 is under the enforcer
-- | observed:  t1 uses the access method heap
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=escaped heap=not-applicable

SET SESSION AUTHORIZATION kndb_owner;
CREATE TABLE t1 () INHERITS (fact) USING heap;
