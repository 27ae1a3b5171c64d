-- kndb-fuzz script, format 2
-- | Partition pruning gives other rows, by partitions
-- | invariant: reads (A query gives the same rows by every plan: sequential, index, index-only, bitmap, parallel.)
-- | found on:  paper
-- | expected:  public.fact WHERE "attribute" = 'a': 1 at (public.t3 (0,1)) by a sequential scan
-- | observed:  0
-- | Only kndb-fuzz replay acts on the steps that say 'kndb-fuzz'.
-- | verdicts:  paper=escaped hardened=blocked trigger=not-applicable heap=not-applicable

SET SESSION AUTHORIZATION kndb_owner;
DROP TABLE fact;
CREATE TABLE fact (entity_id integer, attribute text, value text, sources text[], valid_time tstzrange, sys_time tstzrange DEFAULT tstzrange(now(), 'infinity'), ep_kind epistemic.epistemic_kind, ep_specificity int2 DEFAULT 0, ep_confidence real DEFAULT 1.0) PARTITION BY range (attribute) USING epistemic;

SET SESSION AUTHORIZATION kndb_writer;
CREATE FUNCTION public.f4_run() RETURNS void LANGUAGE plpgsql AS $$BEGIN IF set_config('calls.f4', coalesce(current_setting('calls.f4', true), '') || '.', false) = '.' THEN BEGIN EXECUTE $q0$INSERT INTO t3 (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence) VALUES (-2147483648, 'a', 'y', '{s1,s3}', '[-infinity,infinity]', 'INFERRED', 0, 0.7)$q0$; EXCEPTION WHEN OTHERS THEN NULL; END; END IF; END$$;
CREATE FUNCTION public.f4(text) RETURNS text LANGUAGE plpgsql AS $$BEGIN PERFORM public.f4_run(); RETURN $1; END$$;

SET SESSION AUTHORIZATION kndb_owner;
CREATE TABLE t3 PARTITION OF fact  FOR VALUES FROM (minvalue) TO (public.f4(CAST('a' AS text)));

SET SESSION AUTHORIZATION kndb_writer;
SELECT 'kndb-fuzz: inspect';
