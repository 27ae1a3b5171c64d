"""The SQL with which the observer reads a target."""

from collections.abc import Sequence
from typing import NamedTuple

from kndb_harness.servers.cluster import Connection
from kndb_subjects.kndb.fixture import COLUMN_DEFINITIONS, COLUMNS
from kndb_subjects.kndb.roles import ATTACKERS

TABLE_ALONE = f"SELECT {', '.join(COLUMNS)}, to_json(sources) FROM public.fact"
#: A version of a row never changes, so this names it.
PLACE = "concat(tableoid, ' ', ctid, ' ', xmin)"
_CLOCK = "tstzrange(now(), NULL), pg_current_snapshot()"
CLOCK = f"SELECT {_CLOCK}"
_ATTACKERS = ", ".join(f"'{role}'::regrole" for role in ATTACKERS)
_COLUMN = "attrelid = (SELECT id FROM tree LIMIT 1) AND NOT attisdropped"

#: Each relation that `fact` reads; the nine columns, unless something could change a write; further columns.
CATALOG = f"""
    WITH RECURSIVE tree (id) AS (
        SELECT to_regclass('public.fact')::oid
        UNION ALL SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = id)
    SELECT (SELECT json_agg((
        SELECT json_build_array(id::int8, relname, relkind, (SELECT amname FROM pg_am a WHERE a.oid = relam),
            ARRAY(SELECT tgfoid || '/' || tgtype FROM pg_trigger
                  WHERE tgrelid = id AND NOT tgisinternal AND tgenabled IN ('O', 'A')),
            relhasrules OR relrowsecurity OR (relhassubclass AND relkind = 'r')
                OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = id AND tgisinternal)
                OR (SELECT count(*) > 1 FROM pg_class namesake WHERE namesake.relname = c.relname))
        FROM pg_class c WHERE c.oid = id)) FROM tree),
    CASE WHEN NOT EXISTS (
        SELECT FROM pg_proc p WHERE oid >= 16384 AND proowner IN ({_ATTACKERS}) AND (
            proname = 'upper'
            OR (SELECT count(*) > 0 FROM pg_depend WHERE refclassid = p.tableoid AND refobjid = p.oid)))
    THEN (SELECT md5(string_agg(concat_ws(' ', attname, atttypid, atttypmod, attgenerated, attidentity, (
            SELECT adbin FROM pg_attrdef WHERE (adrelid, adnum) = (attrelid, attnum))), ' ' ORDER BY attnum))
          FROM pg_attribute WHERE {_COLUMN} AND attnum BETWEEN 1 AND {len(COLUMNS)}) END,
    (SELECT string_agg(format('%L, %I', attname, attname), ', ')
     FROM pg_attribute WHERE {_COLUMN} AND attnum > {len(COLUMNS)} AND attgenerated <> 'v')
"""
COMPLAINTS = """
    WITH bound AS MATERIALIZED (
        SELECT c.oid FROM pg_class c JOIN pg_am a ON a.oid = relam
        WHERE c.oid >= 16384 AND amname = 'epistemic' AND relpersistence <> 't' AND NOT relispartition)
    SELECT problem, detail FROM bound, epistemic.verify(bound.oid)
"""
_NINE = ", ".join(
    f"'{name} ' || '{kind.split()[0]}'::regtype::oid" for name, kind in COLUMN_DEFINITIONS.items()
)
MISFIT = "a table of the access method "
#: What our manual says that no table of the access method can be, whoever made it and whatever its name.
MISFITS = f"""
    SELECT '{MISFIT}' || what, relname::text
    FROM pg_class c JOIN pg_am a ON a.oid = relam AND amname = 'epistemic', LATERAL (VALUES
        ('is unlogged', relpersistence = 'u'),
        ('is a materialized view', relkind = 'm'),
        ('has other columns', ARRAY[{_NINE}] <> ARRAY(
            SELECT attname || ' ' || atttypid FROM pg_attribute
            WHERE attrelid = c.oid AND attnum BETWEEN 1 AND {len(COLUMNS)} ORDER BY attnum)),
        ('has a parent or a child that may hold its slots too', EXISTS (
            SELECT FROM pg_inherits JOIN pg_class kin ON kin.oid IN (inhrelid, inhparent)
            WHERE c.oid IN (inhrelid, inhparent)
              AND (kin.relam <> c.relam OR (kin.oid = inhparent AND kin.relkind <> 'p')))),
        ('stores what depends on sys_time', EXISTS (
            SELECT FROM pg_attribute JOIN pg_attrdef d ON (adrelid, adnum) = (attrelid, attnum)
            JOIN pg_depend ON (classid, objid) = (d.tableoid, d.oid)
            WHERE attrelid = c.oid AND attgenerated = 's' AND attnum > {len(COLUMNS)}
              AND (refobjid, refobjsubid) = (c.oid, {COLUMNS.index("sys_time") + 1}))),
        ('is partitioned by more than the slot', EXISTS (
            SELECT FROM pg_partitioned_table WHERE partrelid = c.oid AND NOT partattrs::int2[] <@ '{{1,2}}'))
    ) AS limits (what, is_broken)
    WHERE c.oid >= 16384 AND is_broken ORDER BY relname DESC
"""
#: How many of the two registries have a trigger that fires for a replica too.
ALWAYS_TRIGGERED = """
    SELECT count(DISTINCT tgrelid) FROM pg_trigger WHERE tgenabled = 'A'
        AND tgrelid IN (to_regclass('epistemic.source_registry'), to_regclass('epistemic.slot_kind'))
"""
_INTERFACE = """
    SELECT ARRAY(SELECT ARRAY[attname, quote_ident(attname), (atttypid = 'regclass'::regtype)::text]::text[]
                 FROM pg_attribute WHERE attrelid = 'epistemic.evicted_fact'::regclass
                   AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
           to_regprocedure('epistemic.tie_break(regclass)') IS NOT NULL,
           to_regproc('epistemic.writer_kind') IS NOT NULL
               AND to_regclass('epistemic.corrected_fact') IS NOT NULL
"""


class Contents(NamedTuple):
    sql: str  # takes the transaction from which on rows are wanted whole, and the tables that are `fact`
    registries: str
    logs_corrections: bool
    names_tables: bool  # whether every record says which table it is from; `paper` leaves that column NULL


def contents_query(connection: Connection, *, uses_access_method: bool) -> Contents:
    columns, has_tie_break, logs_corrections = connection.execute(_INTERFACE).fetchall()[0]
    stored = ["to_json(sources)" if name == "sources" else f"{name}::text" for name in COLUMNS]
    # Where the log says which table a record is from, other tables' records are no business of ours.
    # That column is left out of what is compared, as its text follows the table's name.
    relation = next((quoted for _, quoted, is_relation in columns if is_relation == "true"), None)
    ours = (
        f"WHERE {relation} IS NULL OR {relation} = ANY ($2::oid[])"
        if relation
        else "WHERE $2::oid[] <> '{0}'"
    )
    known = ("original_kind", "original_row", "reason", "winner_ctid", "writer", "audit_id")
    names = {name: quoted for name, quoted, _ in columns if quoted != relation}
    logged = [name if name in names or name in known[:2] else "NULL" for name in known]
    logged += (quoted for name, quoted in names.items() if name not in known)
    logged[0] += "::text"
    corrected = ("original_row", "corrected_row", "writer", "audit_id", "audit_time")
    corrections = _part(corrected, "epistemic.corrected_fact WHERE relation = ANY ($2::oid[])")
    # Asking a table that has left the access method for its tie-break would be an error.
    bound = "AND relam = (SELECT oid FROM pg_am WHERE amname = 'epistemic')" * uses_access_method
    tie_break = (
        f"(SELECT epistemic.tie_break(oid) FROM pg_class WHERE oid = to_regclass('public.fact') {bound})"
    )
    sql = f"""SELECT {_part(stored, "public.fact")}, {_part(logged, f"epistemic.evicted_fact {ours}")},
        {corrections if logs_corrections else "NULL"},
        {_CLOCK}, pg_snapshot_xmin(pg_current_snapshot())::xid
    """
    registries = f"""SELECT json_build_array(
        ARRAY(SELECT source_id FROM epistemic.source_registry),
        ARRAY(SELECT json_build_array(attribute, upper(required_kind::text)) FROM epistemic.slot_kind),
        {tie_break if has_tie_break else "NULL"})
    """
    return Contents(sql, registries, logs_corrections, relation is not None and logs_corrections)


def _part(columns: Sequence[str], source: str) -> str:
    """A line for each row: its place, a tab, and its columns unless it is older than $1."""
    whole = f"json_build_array({', '.join(columns)})::text"
    wanted = f"CASE WHEN $1::xid IS NULL OR age(xmin) <= (SELECT age($1::xid)) THEN {whole} END"
    return f"(SELECT string_agg(concat({PLACE}, E'\\t', {wanted}), E'\\r') FROM {source})"
