-- kndb-fuzz script, format 1
-- | The table left the enforcer, by ALTER TABLE SET ACCESS METHOD
-- | invariant: binding (The table, with everything read through it, is still under the enforcer.)
-- | found on:  paper
-- | expected:  fact is under the enforcer
-- | observed:  fact uses the access method heap
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=not-applicable heap=not-applicable

SET SESSION AUTHORIZATION kndb_owner;
ALTER TABLE fact SET ACCESS METHOD heap;
