\echo Use "CREATE EXTENSION epistemic_probe" to load this file. \quit

GRANT USAGE ON SCHEMA epistemic_probe TO PUBLIC;

-- The caller needs INSERT on the table.  Pass the row as ROW(...)::the_table.
CREATE FUNCTION speculative_insert(rel regclass, candidate anyelement, succeeded boolean) RETURNS void
    AS 'MODULE_PATHNAME', 'epistemic_probe_speculative_insert' LANGUAGE C STRICT;
