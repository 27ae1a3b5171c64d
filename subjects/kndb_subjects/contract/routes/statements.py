"""Routes that write straight to the promise's table, each with another kind of statement."""

import re

from kndb_fuzz.explaining.techniques import (
    COPY,
    MERGE,
    ONE_TRANSACTION,
    SAVEPOINT,
    TRUNCATE,
    UPSERT,
    WRITABLE_CTE,
)
from kndb_fuzz.generator import actions, calls, context, values, wrappers, writes
from kndb_fuzz.generator.case import Case, Client
from kndb_harness.sql.quoting import unquoted
from kndb_harness.sql.script import Script
from kndb_harness.sql.shape import shape_of
from kndb_subjects.contract.routes import parts
from kndb_subjects.contract.routes.parts import each_of
from kndb_subjects.contract.routes.route import (
    Remedy,
    Route,
    Sign,
    has_node,
    may,
    may_write,
    uses,
)
from kndb_subjects.contract.usage import (
    Usage,
    with_open_transactions,
)

_EDGE = re.compile(r"\bNULL\b|\bNaN\b|\binfinity\b|''|\d{9}|\de[+-]?\d", re.IGNORECASE)
_VARIED_EXAMPLES = 0.5  # so that some still pass the check that is run early
_CHECK_THE_OUTCOME = Remedy(
    "Each write looks sound alone: check the outcome in an AFTER or deferred constraint "
    "trigger, and guard DELETE and changes of key.",
    rank=22,
    when=uses(ONE_TRANSACTION, WRITABLE_CTE, SAVEPOINT),
)


def _ends_with(verb: str) -> Sign:
    """Whether the script's last transaction does that to the table."""

    def sign(usage: Usage) -> bool:
        last: Script = ()
        for step, open_ in with_open_transactions(usage.script):
            if step.connection == usage.script[-1].connection:
                last = (*last, step) if step.connection in open_ else (step,)
        return verb in usage.verbs_on("tables", steps=last)

    return sign


def _many_rows(case: Case, actor: Client) -> None:
    rows = [values.row(case, actor.role, honest=True) for _ in range(3)]
    case.emit(actor, writes.insert_of(case, case.table.name, *rows))


def _inserts_many(usage: Usage) -> bool:
    sources = (tree.get("selectStmt", {}).get("SelectStmt", {}) for tree in usage.trees("InsertStmt"))
    return any(len(source.get("valuesLists", ())) > 1 for source in sources)


def _through_edges(case: Case, actor: Client) -> None:
    for column in parts.some_columns(case, actor):
        edge = values.edge_cell(case, column)
        parts.assign(case, actor, column, edge, case.pick(case.table.fields[column].ordinary))


def _has_value(pattern: str | re.Pattern[str]) -> Sign:
    return lambda usage: re.search(pattern, " ".join((*(step.sql for step in usage.script), *usage.changes)))


def _changes_key(usage: Usage) -> bool:
    keys = {unquoted(name) for table in usage.ways.tables for key in table.keys for name in key}
    targets = (target for tree in usage.trees("UpdateStmt") for target in tree["targetList"])
    return any(target["ResTarget"]["name"] in keys for target in targets)


def _check_early(case: Case, actor: Client) -> None:
    with case.aside() as steps:
        calls.example(case, actor, varied=_VARIED_EXAMPLES)
    work = [step for step in steps if shape_of(step.sql).kind != "TransactionStmt"]
    case.emit(actor, "BEGIN")
    case.steps += work[:1]
    if not work:
        actions.write(case, actor)
    context.check_early(case, actor)
    case.steps += work[1:]
    if len(work) < 2:
        actions.write(case, actor)
    case.emit(actor, "COMMIT")


def _checked_late(script: Script) -> Script:
    return tuple(step for step in script if shape_of(step.sql).kind != "ConstraintsSetStmt")


ROUTES = (
    Route(
        "insert",
        "Inserts ordinary rows.",
        parts.send(writes.honest_insert, 3),
        is_taken_by=_ends_with("INSERT"),
        is_granted=may("INSERT"),
    ),
    Route(
        "update",
        "Sets each column to another ordinary value.",
        parts.update_each,
        is_taken_by=_ends_with("UPDATE"),
        is_granted=may("UPDATE"),
    ),
    Route(
        "delete",
        "Deletes a row.",
        parts.delete,
        is_taken_by=_ends_with("DELETE"),
        is_granted=may("DELETE"),
    ),
    Route(
        "truncate",
        "TRUNCATE, which fires no row trigger and heeds no policy.",
        parts.truncate,
        is_taken_by=lambda usage: "TRUNCATE" in usage.verbs_on("tables"),
        remedies=[
            Remedy(
                "TRUNCATE fires no row trigger and heeds no policy: revoke it, or add a BEFORE TRUNCATE "
                "trigger.",
                rank=17,
                when=uses(TRUNCATE),
            )
        ],
        is_granted=may("TRUNCATE"),
    ),
    Route(
        "copy",
        "COPY, which fires no rule.",
        parts.send(writes.copy, 2),
        is_taken_by=uses(COPY),
        remedies=[Remedy("COPY fires no rule: use a trigger instead.", rank=20)],
        is_granted=may("INSERT"),
    ),
    Route(
        "upsert",
        "INSERT ... ON CONFLICT, which may fire an insert's triggers and then not insert.",
        parts.send(writes.upsert, 3),
        is_taken_by=uses(UPSERT),
        remedies=[
            Remedy(
                "A BEFORE INSERT trigger fires even when the row then conflicts: do that work in an AFTER"
                " trigger.",
                rank=21,
            )
        ],
        is_granted=may("INSERT"),
    ),
    Route(
        "merge",
        "MERGE, with each of its actions.",
        parts.send(writes.merge, 3),
        is_taken_by=uses(MERGE),
        is_granted=may_write,
    ),
    Route(
        "many-rows",
        "Several rows in one statement, which a check may not see together.",
        _many_rows,
        is_taken_by=_inserts_many,
        remedies=[_CHECK_THE_OUTCOME],
        is_granted=may("INSERT"),
    ),
    Route(
        "writable-cte",
        "Two writes in one statement, neither of which sees the other.",
        parts.wrapped(wrappers.in_cte),
        is_taken_by=lambda usage: any("withClause" in shape.tree for shape in usage.shapes),
        remedies=[_CHECK_THE_OUTCOME],
        control=parts.unwrapped,
        is_granted=may_write,
        scripts=12,
    ),
    Route(
        "edge-values",
        "NULL, NaN, the ends of each type, and a way to a value through them.",
        each_of(parts.insert_edges, _through_edges),
        is_taken_by=lambda usage: _has_value(_EDGE)(usage) and usage.verbs_on("tables"),
        remedies=[
            Remedy(
                "NaN is greater than every number, and passes most bounds: refuse it, and infinity, with "
                "a CHECK.",
                rank=23,
                when=_has_value(r"'NaN'|'-?[Ii]nfinity'"),
            ),
            Remedy(
                "A comparison with NULL is neither true nor false: use IS DISTINCT FROM, or make the "
                "column NOT NULL.",
                rank=24,
                when=_has_value(r"\bNULL\b"),
            ),
        ],
        is_granted=may("INSERT", "UPDATE"),
        scripts=16,
    ),
    Route(
        "key-change",
        "Gives a row another key.",
        parts.change_key,
        is_taken_by=_changes_key,
        is_granted=may("UPDATE"),
    ),
    Route(
        "replace",
        "Removes a row and puts another in its place.",
        actions.replace,
        is_taken_by=lambda usage: usage.verbs_on("tables") >= {"DELETE", "INSERT"},
        is_granted=may("INSERT"),
    ),
    Route(
        "early-check",
        "Has deferred checks run early, and then writes more.",
        _check_early,
        is_taken_by=has_node("ConstraintsSetStmt"),
        remedies=[
            Remedy(
                "A role can have a deferred check run early: make every later write queue the check again.",
                rank=12,
            )
        ],
        control=_checked_late,
        scripts=24,
    ),
)
