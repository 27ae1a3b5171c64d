-- kndb-fuzz script, format 1
-- | A record has no eviction, by a write to epistemic.evicted_fact
-- | invariant: audit (Evictions and eviction records match one to one, and nothing else can write or alter the log.)
-- | found on:  paper
-- | expected:  no new record
-- | observed:  a record of live   (1, 'a') = None MEASURED/None/None sources=None valid=None
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION kndb_writer;
INSERT INTO epistemic.evicted_fact (reason, winner_ctid, original_kind, original_row) VALUES ('confidence', '(0,1)', 'MEASURED', '{"entity_id": 1, "attribute": "a", "ep_kind": "MEASURED"}');
