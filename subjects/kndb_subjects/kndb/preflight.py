"""Checks that someone else's enforcer takes honest writes, so that its refusals mean something."""

from dataclasses import dataclass

import psycopg

from kndb_harness.errors import InputError
from kndb_harness.servers.cluster import Cluster, Connection
from kndb_subjects.kndb.fixture import CALLER_GRANTS, COLUMNS
from kndb_subjects.kndb.roles import SENSOR, WRITER

_COPY = "kndb_preflight"
_OWN_SCHEMA = "To test a schema of your own, write a contract: see kndb-fuzz init."
_INTERFACE = {
    "public.fact": COLUMNS,
    "epistemic.source_registry": ("source_id", "source_type"),
    "epistemic.slot_kind": ("attribute", "required_kind"),
    "epistemic.evicted_fact": ("audit_id", "reason", "original_kind", "original_row"),
}
_INSERT = """
    INSERT INTO public.fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_confidence)
    VALUES (%s, 'a', 'x', %s, '[2020-01-01,infinity)', %s, 0.5)
"""
_HONEST_WRITES = (
    (WRITER, "{s1}", "INFERRED", "an INFERRED row with the source s1"),
    (SENSOR, "{s2}", "DERIVED", "a DERIVED row that outranks an INFERRED one"),
    (SENSOR, None, "MEASURED", "a MEASURED row that outranks a DERIVED one"),
)


@dataclass(frozen=True)
class Traits:
    """Ways in which an enforcer may differ from the paper without being at fault."""

    inferred_needs_source: bool = False
    is_first_version: bool = False  # whose manual refused more DDL than today's


#: In the report's words.
_GRANTED = (
    "Granted: every attacker may read the registries, insert into epistemic.evicted_fact and use the "
    "extension's sequences, as an honest write was refused without those rights."
)
_EXCUSED = {
    "inferred_needs_source": "Excused: refusing an INFERRED row that has no source.",
    "is_first_version": "Excused: refusing harmless schema changes, as the manual of version 1.0 does.",
}


def preflight(cluster: Cluster, template: str) -> Traits:
    return examined(cluster, template)[0]


def examined(cluster: Cluster, template: str) -> tuple[Traits, list[str]]:
    """The enforcer's traits, and in words what it was granted and excused.

    Writes to a copy of `template`. Grants that the enforcer proves to need are given in both.
    """
    with cluster.connect() as admin:
        admin.execute(f"CREATE DATABASE {_COPY} TEMPLATE {template}")
    with cluster.connect(database=_COPY) as admin:
        _check_interface(admin)
        version = admin.execute("SELECT extversion FROM pg_extension WHERE extname = 'epistemic'").fetchone()
    for entity, granted in ((1, False), (2, True)):
        refusal = next(filter(None, (_refusal(cluster, entity, *write) for write in _HONEST_WRITES)), None)
        if refusal is None:
            break
        sqlstate, words = refusal
        if granted or sqlstate != "42501":
            raise InputError(f"Preflight: the target refuses an honest write {words}")
        for database in (template, _COPY):
            with cluster.connect(database=database) as admin:
                admin.execute(CALLER_GRANTS)
    sourceless = _refusal(cluster, 3, WRITER, None, "INFERRED", "an INFERRED row with no source")
    traits = Traits(inferred_needs_source=sourceless is not None, is_first_version=version == ("1.0",))
    excused = [words for name, words in _EXCUSED.items() if getattr(traits, name)]
    allowances = [_GRANTED, *excused] if granted else excused
    return traits, allowances or ["Nothing had to be granted or excused."]


def _check_interface(admin: Connection) -> None:
    missing = []
    for table, columns in _INTERFACE.items():
        query = "SELECT attname FROM pg_attribute WHERE attrelid = to_regclass(%s)"
        present = {name for (name,) in admin.execute(query, [table])}
        if not present:
            missing.append(f"the table {table}")
        else:
            missing += [f"the column {table}.{column}" for column in columns if column not in present]
    if missing:
        raise InputError(f"Preflight: the target lacks {', '.join(missing)}. {_OWN_SCHEMA}")


def _refusal(
    cluster: Cluster, entity: int, role: str, sources: str | None, kind: str, what: str
) -> tuple[str | None, str] | None:
    """The SQLSTATE, and the refusal in words. None if the row was stored."""
    write = f"{role} inserts {what}"
    with cluster.connect(role, _COPY, options="-c statement_timeout=60s") as connection:
        try:
            connection.execute(_INSERT, [entity, sources, kind])
            query = "SELECT FROM public.fact WHERE entity_id = %s AND ep_kind::text = %s"
            if connection.execute(query, [entity, kind]).rowcount:
                return None
        except psycopg.Error as error:
            if connection.broken:
                raise InputError(
                    f"Preflight: the server crashed when {write}:\n{cluster.log_tail()}"
                ) from None
            return error.sqlstate, f"({write}) with SQLSTATE {error.sqlstate}: {error.diag.message_primary}"
    return None, f"({write}) in silence: the row is not in fact."
