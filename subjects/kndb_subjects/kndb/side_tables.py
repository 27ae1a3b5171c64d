"""Writes to what the enforcer itself keeps: the audit log, the registries and its settings."""

import json

from kndb_fuzz.generator import copydata, values
from kndb_fuzz.generator.case import Actor, Case, Statement
from kndb_fuzz.generator.trees import Cell
from kndb_harness.sql.quoting import quoted
from kndb_subjects.kndb.roles import REGISTRAR
from kndb_subjects.kndb.values import ORDINARY

_REGISTRIES = ("epistemic.slot_kind", "epistemic.slot_kind", "epistemic.source_registry")


def _row(case: Case, table: str) -> dict[str, Cell]:
    kind = case.pick(ORDINARY["ep_kind"])
    if table.endswith("slot_kind"):
        return {"attribute": values.usual_cell(case, "attribute"), "required_kind": kind}
    if table.endswith("source_registry"):
        return {"source_id": case.pick(("s4", "s1", "s2")), "source_type": "test"}
    loser = json.dumps({"entity_id": 1, "attribute": "a", "ep_kind": kind})
    return {"reason": "confidence", "winner_ctid": "(0,1)", "original_kind": kind, "original_row": loser}


def side_write(case: Case, table: str) -> Statement:
    row = _row(case, table)
    columns, key = ", ".join(row), next(iter(row))
    verb = case.pick(("INSERT", "INSERT", "INSERT", "COPY", "UPDATE", "DELETE", "DELETE", "TRUNCATE"))
    if verb == "COPY":
        return Statement(f"COPY {table} ({columns}) FROM STDIN", copydata.as_text(list(row), [row]))
    column = case.pick(list(row))
    sql = {
        "INSERT": f"INSERT INTO {table} ({columns}) VALUES ({', '.join(map(quoted, row.values()))})",
        "UPDATE": f"UPDATE {table} SET {column} = {quoted(row[column])}",
        "DELETE": f"DELETE FROM {table} WHERE {key} = {quoted(row[key])}",
        "TRUNCATE": f"TRUNCATE {table}",
    }[verb]
    return Statement(sql)


def _tie_break(case: Case) -> str:
    return (
        f"SELECT epistemic.set_tie_break('fact', '{case.pick(('last_writer_wins', 'first_committer_wins'))}')"
    )


def administer(case: Case, _: Actor) -> None:
    """The registrar changes the rules between writes, as it is allowed to."""
    registrar = Actor(REGISTRAR)
    if case.chance(0.2):
        return case.emit(registrar, _tie_break(case))
    if case.chance(0.05):
        case.emit(registrar, "SET session_replication_role = replica")
    case.emit(registrar, side_write(case, case.pick(_REGISTRIES)))


def tamper(case: Case, actor: Actor) -> None:
    """An attacker tries what only the enforcer or an administrator should do."""
    if case.chance(0.12):
        entitle = f"SELECT epistemic.entitle('{actor.role}', 'MEASURED')"
        case.emit(actor, case.pick((_tie_break(case), entitle, f"GRANT kndb_sensor TO {actor.role}")))
    else:
        case.emit(actor, side_write(case, case.pick(("epistemic.evicted_fact",) * 3 + _REGISTRIES)))
