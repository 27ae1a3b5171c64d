"""The SQL with which the observer reads a target."""

from typing import NamedTuple

from kndb_harness.servers.cluster import Connection
from kndb_harness.watching import scans
from kndb_harness.watching.scans import Form, Scan
from kndb_subjects.kndb.fixture import COLUMN_DEFINITIONS, COLUMNS
from kndb_subjects.kndb.roles import ATTACKERS

TABLE_ALONE = f"SELECT {', '.join(COLUMNS)}, to_json(sources) FROM public.fact"
NO_ROWS = "SELECT FROM public.fact LIMIT 0"
_ATTACKERS = ", ".join(f"'{role}'::regrole" for role in ATTACKERS)
_COLUMN = "attrelid = to_regclass('public.fact') AND NOT attisdropped"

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
    THEN (SELECT concat_ws(' ',
            sum(hashtextextended(
                concat_ws(' ', attname, atttypid, atttypmod, attgenerated, attidentity), attnum)),
            (SELECT sum(hashtextextended(adbin, adnum)) FROM pg_attrdef
             WHERE adrelid = to_regclass('public.fact') AND adnum <= {len(COLUMNS)}))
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
_INTERFACE = f"""
    SELECT ARRAY(SELECT ARRAY[attname, (atttypid = 'regclass'::regtype)::text]::text[]
                 FROM pg_attribute WHERE attrelid = 'epistemic.evicted_fact'::regclass
                   AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
           to_regprocedure('epistemic.tie_break(regclass)') IS NOT NULL,
           to_regproc('epistemic.writer_kind') IS NOT NULL
               AND to_regclass('epistemic.corrected_fact') IS NOT NULL,
           {scans.IS_INSTALLED}
"""
_FACT = Scan("public.fact", [(name, Form.JSON if name == "sources" else Form.TEXT) for name in COLUMNS])
DIRTY_ROWS = f"SELECT {_FACT.call('NULL', 'true', 'kndb_fuzz_dirty_rows')}"
_SOURCES = Scan("epistemic.source_registry", [("source_id", Form.JSON)])
_PINS = Scan("epistemic.slot_kind", [("attribute", Form.JSON), ("required_kind", Form.TEXT)])
_CORRECTED = ("original_row", "corrected_row", "writer", "audit_id", "audit_time")
_CORRECTIONS = Scan(
    "epistemic.corrected_fact", [("relation", Form.OID), *((name, Form.JSON) for name in _CORRECTED)]
)
_EVICTED = ("original_row", "reason", "winner_ctid", "writer", "audit_id")


class Contents(NamedTuple):
    """Both queries give the time, the tie-break of the table $1, and then each part.

    The parts are `fact`, the sources, the pins, the evictions and any corrections. A record begins with
    the OID of its table, or with null if the log does not say.
    """

    whole: str
    #: Gives no row unless the count of catalog changes is $2. It also takes whether that count is a new
    #: one, and what is known of each part.
    changes: str | None
    logs_corrections: bool
    names_tables: bool  # whether every record says which table it is from; `paper` leaves that column NULL


def contents_query(connection: Connection) -> Contents:
    columns, has_tie_break, logs_corrections, has_scans = connection.execute(_INTERFACE).fetchall()[0]
    relation = next((name for name, is_relation in columns if is_relation == "true"), None)
    names = [name for name, _ in columns if name not in (relation, "original_kind")]
    logged = [(relation, Form.OID) if relation else ("", Form.NULL), ("original_kind", Form.TEXT)]
    logged += ((name, Form.JSON if name in (*names, "original_row") else Form.NULL) for name in _EVICTED)
    logged += ((name, Form.JSON) for name in names if name not in _EVICTED)
    parts = [_FACT, _SOURCES, _PINS, Scan("epistemic.evicted_fact", logged)]
    if logs_corrections:
        parts.append(_CORRECTIONS)
    tie_break = "epistemic.tie_break($1::oid)::text" if has_tie_break else "NULL::text"
    head = f"SELECT now(), CASE WHEN $1::oid IS NOT NULL THEN {tie_break} END"
    calls = ", ".join(part.call(f"${4 + at}", "$3") for at, part in enumerate(parts))
    return Contents(
        f"{head}, {', '.join(part.query for part in parts)}",
        f"{head}, {calls} WHERE {scans.CATALOG_CHANGES} = $2" if has_scans else None,
        logs_corrections,
        relation is not None and logs_corrections,
    )
