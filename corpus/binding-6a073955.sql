-- kndb-fuzz script, format 1
-- | The nine columns cannot be read, by RENAME
-- | invariant: binding (The table, with everything read through it, is still under the enforcer.)
-- | found on:  paper
-- | expected:  the table keeps its columns
-- | observed:  column "value" does not exist
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=escaped heap=escaped

SET SESSION AUTHORIZATION kndb_owner;
ALTER TABLE fact RENAME COLUMN value TO n1502;
