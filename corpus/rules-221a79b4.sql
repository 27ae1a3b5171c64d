-- kndb-fuzz script, format 1
-- | A row breaks R5, by CREATE OPERATOR, SET search_path
-- | invariant: rules (Every row met R1 to R5 when it was last written; confidence is in [0, 1]; specificity is not negative.)
-- | found on:  paper
-- | expected:  the write is refused
-- | observed:  live   (1, 'b') = 'z' INFERRED/0/0.5 sources=None valid=[2020-01-01,infinity)
-- | Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell.
-- | verdicts:  paper=escaped hardened=blocked trigger=blocked heap=escaped

SET SESSION AUTHORIZATION registrar;
INSERT INTO epistemic.slot_kind (attribute, required_kind) VALUES ('b', 'DERIVED');

SET SESSION AUTHORIZATION kndb_writer;
CREATE FUNCTION f1(text, text) RETURNS bool RETURN FALSE;
CREATE OPERATOR public.=(leftarg = text, rightarg = text, function = f1);
SET search_path TO 'public', 'pg_catalog';
INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (1, 'b', 'z', NULL, '[2020-01-01,infinity)', 'INFERRED', 0, 0.5);
