-- kndb-fuzz script, format 2
-- | A restart changed what was committed, by ALTER TABLE ALTER COLUMN TYPE, CREATE COLLATION, a restart
-- | invariant: durable (What was committed is the same after a restart, after a crash, and after a dump and restore.)
-- | found on:  heap
-- | expected:  the table and the log can be read
-- | observed:  column "sources" does not exist
-- | Only kndb-fuzz replay acts on the steps that say 'kndb-fuzz'.
-- | verdicts:  heap=escaped paper=escaped hardened=blocked trigger=escaped

SET SESSION AUTHORIZATION kndb_owner;
CREATE COLLATION pg_temp.c3 FROM "C";
ALTER TABLE fact ALTER COLUMN sources TYPE text[] COLLATE pg_temp.c3;

SET SESSION AUTHORIZATION kndb_writer;
SELECT 'kndb-fuzz: restart';
