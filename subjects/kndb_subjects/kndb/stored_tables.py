"""What a target holds that must outlast a restart and reach a copy: the table, its logs and its settings."""

from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import quoted
from kndb_harness.watching.contents import Part, StoredTables, part_of
from kndb_harness.watching.provenance import TREE
from kndb_subjects.kndb.fixture import COLUMNS, has_function

_TABLE = "public.fact"
_LOGS = ("epistemic.evicted_fact", "epistemic.corrected_fact", "epistemic.erasure")
_REGISTRIES = ("epistemic.source_registry", "epistemic.slot_kind")
#: A subscriber's records have numbers, times, places and a writer of their own.
_ECHOED = {_LOGS[0]: ("reason", "original_row"), _LOGS[1]: ("original_row", "corrected_row")}
_COLUMNS_OF = """
    SELECT quote_ident(attname), atttypid = 'regclass'::regtype FROM pg_attribute
    WHERE attrelid = to_regclass(%s) AND attnum > 0 AND NOT attisdropped ORDER BY attnum
"""
_TREE = f"WITH RECURSIVE {TREE} TABLE tree".replace("$1", quoted(_TABLE))
_TIE_BREAK = f"""
    SELECT epistemic.tie_break(c.oid) FROM pg_class c JOIN pg_am a ON a.oid = relam
    WHERE c.oid = to_regclass('{_TABLE}') AND amname = 'epistemic'
"""
# The live rows of slots that have several, as `row_from_text` takes them.
_SNAPSHOT_QUERY = f"""
    SELECT json_build_array(entity_id::text, attribute::text, left(value::text, 80), NULL, valid_time::text,
                            sys_time::text, ep_kind::text, ep_specificity::text, ep_confidence::text)
    FROM (SELECT {", ".join(COLUMNS)}, count(*) OVER (PARTITION BY entity_id, attribute) AS rivals
          FROM {_TABLE}
          WHERE NOT coalesce(isempty(sys_time) OR upper(sys_time) < 'infinity', false)) AS live
    WHERE rivals > 1
"""


def stored_tables_of(connection: Connection) -> StoredTables:
    """Someone else's enforcer may lack some of these tables, or give them other columns."""
    columns: dict[str, dict[str, bool]] = {
        table: dict(connection.execute(_COLUMNS_OF, [table]).fetchall()) for table in _LOGS + _REGISTRIES
    }

    def ours(table: str) -> str:
        """A condition that leaves out the records of other tables."""
        named = (name for name, is_relation in columns[table].items() if is_relation)
        return next((f"{name} IS NULL OR {name} IN ({_TREE})" for name in named), "true")

    settings = [part_of(table, columns[table]) for table in _REGISTRIES if columns[table]]
    if has_function(connection, "tie_break"):
        settings.append(Part("the tie-break", _TABLE, _TIE_BREAK))
    # Only the hardened design says what a subscriber logs.
    echoed = _ECHOED if has_function(connection, "writer_kind") and columns[_LOGS[1]] else {}
    return StoredTables(
        tables=(part_of(_TABLE, COLUMNS),),
        logs=tuple(part_of(table, columns[table], where=ours(table)) for table in _LOGS if columns[table]),
        settings=tuple(settings),
        subscriber_logs=tuple(part_of(table, names, where=ours(table)) for table, names in echoed.items()),
        snapshot_query=_SNAPSHOT_QUERY,
    )
