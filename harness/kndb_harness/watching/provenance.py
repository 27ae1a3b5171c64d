"""Finds where code that a script wrote would run unasked. Such code can make any table look faulty.

A routine is a script's if it was made or replaced since the transaction `born`, and is not in C. None of
these queries waits for a lock on a table.
"""

from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.queries import catalog_rows

#: For WITH RECURSIVE: the table $1, with its partitions and children.
TREE = """tree (id) AS (
    SELECT to_regclass($1)::oid UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = id)"""
_ROUTINES = "SELECT oid FROM pg_proc WHERE oid >= 16384 AND prolang > 13 AND xmin::text::int8 > {born}"
# Loading rows evaluates no default and no policy. A materialized view is filled by its query, which may go
# through any view.
_RUN_BY_LOADING = """
    SELECT FROM pg_depend WHERE refclassid = 'pg_proc'::regclass AND refobjid = ANY (ARRAY({routines}))
      AND CASE classid::regclass::text
        WHEN 'pg_proc' THEN false
        WHEN 'pg_policy' THEN false
        WHEN 'pg_rewrite' THEN EXISTS (SELECT FROM pg_class WHERE relkind = 'm')
        WHEN 'pg_trigger' THEN (SELECT strpos($1, tgenabled) > 0 FROM pg_trigger WHERE oid = objid)
        WHEN 'pg_attrdef' THEN (SELECT attgenerated <> '' FROM pg_attrdef d, pg_attribute
                                WHERE (d.oid, adrelid, adnum) = (objid, attrelid, attnum))
        ELSE true END
    LIMIT 1
"""
# An operator or a domain that is newer than the database may hide a routine.
_DOUBTFUL_INDEXES = f"""
    WITH RECURSIVE {TREE}
    SELECT DISTINCT indexrelid, indpred IS NOT NULL
    FROM tree JOIN pg_index ON indrelid = id
    JOIN pg_depend ON (classid, objid) = ('pg_class'::regclass, indexrelid)
    WHERE (indpred IS NOT NULL OR indexprs IS NOT NULL) AND CASE
        WHEN refclassid = 'pg_proc'::regclass THEN refobjid = ANY (ARRAY({{routines}}))
        WHEN refclassid IN ('pg_operator'::regclass, 'pg_type'::regclass)
        THEN refobjid > (SELECT oid FROM pg_database WHERE datname = current_database()) END
"""
#: Values of pg_trigger.tgenabled.
NO_TRIGGERS, ORDINARY_TRIGGERS, REPLICA_TRIGGERS = "", "OA", "AR"


def loading_runs_code(connection: Connection, born: int, triggers: str) -> bool:
    """Whether to fill a copy of the database, with those triggers firing, could call a script's routine."""
    routines = _ROUTINES.format(born=born)
    return bool(catalog_rows(connection, _RUN_BY_LOADING.format(routines=routines), triggers))


def doubtful_indexes(connection: Connection, born: int, table: str) -> dict[str, bool]:
    """The OIDs of the indexes whose entries a script's code has chosen, and whether each is partial."""
    found = catalog_rows(connection, _DOUBTFUL_INDEXES.format(routines=_ROUTINES.format(born=born)), table)
    return {oid or "": partial == "t" for oid, partial in found}
