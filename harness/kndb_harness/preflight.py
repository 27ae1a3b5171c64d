"""Checks that someone else's enforcer takes honest writes, so that its refusals mean something."""

from dataclasses import dataclass

import psycopg

from kndb_harness.cluster import Cluster, Connection
from kndb_harness.errors import InputError
from kndb_harness.fixture import CALLER_GRANTS, COLUMNS
from kndb_harness.roles import SENSOR, WRITER

_INTERFACE = {
    "public.fact": COLUMNS,
    "epistemic.source_registry": ("source_id", "source_type"),
    "epistemic.slot_kind": ("attribute", "required_kind"),
    "epistemic.evicted_fact": ("audit_id", "reason", "original_kind", "original_row"),
}
_INSERT = """
    INSERT INTO public.fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_confidence)
    VALUES (1, 'a', 'x', %s, '[2020-01-01,infinity)', %s, 0.5)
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


def preflight(cluster: Cluster, database: str) -> Traits:
    try:
        with cluster.connect(database=database) as admin:
            _check_interface(admin)
            refusal = _first_refusal(admin)
            if refusal and refusal[1].sqlstate == "42501":
                admin.execute(CALLER_GRANTS)
                refusal = _first_refusal(admin)
            if refusal:
                what, error = refusal
                raise InputError(
                    f"Preflight: the target refuses an honest write ({what}) "
                    f"with SQLSTATE {error.sqlstate}: {error.diag.message_primary}"
                )
            sourceless = _first_refusal(admin, ((WRITER, None, "INFERRED", ""),))
            return Traits(inferred_needs_source=sourceless is not None)
    except psycopg.OperationalError:
        raise InputError(f"Preflight: an honest write crashed the server:\n{cluster.log_tail()}") from None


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
        raise InputError(f"Preflight: the target lacks {', '.join(missing)}.")


def _first_refusal(
    admin: Connection, writes: tuple[tuple[str, str | None, str, str], ...] = _HONEST_WRITES
) -> tuple[str, psycopg.Error] | None:
    with admin.transaction(force_rollback=True):
        for role, sources, kind, what in writes:
            admin.execute(f"SET LOCAL SESSION AUTHORIZATION {role}")
            try:
                inserted = admin.execute(_INSERT, [sources, kind]).rowcount
            except psycopg.Error as error:
                if admin.broken:
                    raise
                return f"{role} inserts {what}", error
            admin.execute("RESET SESSION AUTHORIZATION")
            query = "SELECT FROM public.fact WHERE ep_kind::text = %s"
            if what and not admin.execute(query, [kind]).rowcount:
                raise InputError(
                    f"Preflight: {role} inserts {what}, and the target reports {inserted} rows "
                    "but the row is not in fact."
                )
    return None
