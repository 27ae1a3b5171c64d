"""Writes to what the enforcer itself keeps: the audit log, the registries and its settings."""

import json

from kndb_fuzz.generator import copydata, values, writes
from kndb_fuzz.generator.case import Case, Client, Statement
from kndb_fuzz.generator.odds import EVENLY, OFTEN, RARELY, SOMETIMES
from kndb_fuzz.generator.trees import Cell
from kndb_harness.sql.quoting import quoted
from kndb_subjects.kndb.roles import REGISTRAR, SENSOR
from kndb_subjects.kndb.values import ORDINARY, spare_sources

_REGISTRIES = ("epistemic.slot_kind", "epistemic.slot_kind", "epistemic.source_registry")
_AS_AT_FIRST = {
    "epistemic.slot_kind": "DELETE FROM epistemic.slot_kind",
    "epistemic.source_registry": "INSERT INTO epistemic.source_registry (source_id, source_type) "
    "VALUES ('s1', 'test'), ('s2', 'test'), ('s3', 'test') ON CONFLICT DO NOTHING",
}
_LOGS = ("epistemic.evicted_fact", "epistemic.evicted_fact", "epistemic.corrected_fact")
_ADMINISTRATION = ("epistemic.slot_kind", *("epistemic.source_registry", "tie-break", "entitlement") * 2)


def _row(case: Case, table: str) -> dict[str, Cell]:
    kind = case.pick(ORDINARY["ep_kind"])
    if table.endswith("slot_kind"):
        return {"attribute": values.usual_cell(case, "attribute"), "required_kind": kind}
    if table.endswith("source_registry"):
        return {"source_id": case.pick((spare_sources(case)[0],) * 2 + ("s1", "s2")), "source_type": "test"}
    loser = json.dumps({"entity_id": 1, "attribute": "a", "ep_kind": kind})
    if table.endswith("corrected_fact"):
        return {"writer": "kndb_writer", "original_row": loser, "corrected_row": loser}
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


def _policy(case: Case) -> str:
    case.objects["tie-break", "changed"].append("fact")
    return case.pick(("last_writer_wins", "last_writer_wins", "first_committer_wins"))


def _tie_break(case: Case) -> str:
    return f"SELECT epistemic.set_tie_break('fact', '{_policy(case)}')"


def _entitlement(case: Case, role: str) -> str:
    case.objects["once entitled", ""].append(role)
    if case.chance(OFTEN):
        return f"SELECT epistemic.revoke_entitlement('{role}')"
    return f"SELECT epistemic.entitle('{role}', '{case.pick(ORDINARY['ep_kind'][::-1])}')"


def administer(case: Case, _: Client) -> None:
    """The registrar changes the rules between writes, as it is allowed to."""
    registrar, what = Client(REGISTRAR), case.favourite("administration", _ADMINISTRATION)
    if what == "tie-break":
        return case.emit(registrar, _tie_break(case))
    if what == "entitlement":
        return case.emit(registrar, _entitlement(case, case.role))
    if case.objects["altered", what] and case.chance(OFTEN):  # or nothing more might be accepted
        return case.emit(registrar, _AS_AT_FIRST[case.objects["altered", what].pop()])
    case.objects["altered", what] = [what]
    if case.chance(RARELY):
        case.emit(registrar, "SET session_replication_role = replica")
    if what.endswith("source_registry"):
        case.objects["registry", "changed"].append(what)
    if not case.trait(f"large {what}", SOMETIMES) or case.objects["filled", what]:
        return case.emit(registrar, side_write(case, what))
    case.objects["filled", what].append(size := case.pick(("70", "300", "1100", "2100")))
    key, other = row = _row(case, what)
    series = f"SELECT 'r' || n, {quoted(row[other])} FROM generate_series(1, {size}) n"
    case.emit(registrar, f"INSERT INTO {what} ({key}, {other}) {series}")


def lend(case: Case, actor: Client) -> None:
    """The sensor lets anyone make one honest write in its name, so that a session writes as two roles."""
    if SENSOR in case.roles:
        name, insert = case.name("f"), writes.honest_insert(case, SENSOR, "fact").sql
        head = f"CREATE FUNCTION {name}() RETURNS void SECURITY DEFINER"
        case.emit(Client(SENSOR), f"{head} BEGIN ATOMIC {insert}; END")
        case.objects["once entitled", ""].append(actor.role)
        case.objects["later", actor.role].append(f"SELECT {name}()")
        case.emit(actor, f"SELECT {name}()")


def tamper(case: Case, actor: Client) -> None:
    """An attacker tries what only the enforcer or an administrator should do."""
    case.emit(actor, side_write(case, case.pick((*_LOGS, *_REGISTRIES))))
    attempts = (
        _tie_break(case),
        f"SECURITY LABEL ON TABLE fact IS '{_policy(case)}'",
        f"SELECT epistemic.entitle('{actor.role}', 'MEASURED')",
        f"GRANT kndb_sensor TO {actor.role}",
        "SELECT epistemic.erase('fact', 1, 'r')",
        "SELECT epistemic.prune('fact', 'infinity', 'r')",
    )
    for attempt in attempts:
        if case.chance(EVENLY):
            case.emit(actor, attempt)
