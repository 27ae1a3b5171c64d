"""Routes that run two transactions at once, one for each isolation level."""

from kndb_fuzz.explaining.techniques import CONCURRENT
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import shape_of
from kndb_subjects.contract.routes.parts import each_of
from kndb_subjects.contract.routes.route import OPEN_WAYS, Need, Remedy, Route, may_write, uses
from kndb_subjects.contract.usage import OPENS_A_TRANSACTION, with_open_transactions

#: By the route's name, the weakest first. The first stands for the session's default.
_LEVELS = {
    "race-read-committed": "",
    "race-repeatable-read": "REPEATABLE READ",
    "race-serializable": "SERIALIZABLE",
}


def race_level(script: Script) -> str | None:
    """The strongest isolation level that it names. None if no two transactions overlap."""
    if not any(open_ - {step.connection} for step, open_ in with_open_transactions(script)):
        return None
    control = (s for s in script if shape_of(s.sql).kind == "TransactionStmt" or _sets_isolation(s))
    text = " ".join(step.sql for step in control).upper()
    return next(level for level in reversed(_LEVELS.values()) if level in text)


def at_level(script: Script, level: str) -> Script:
    """The same steps, with every transaction at that isolation level."""
    begin = f"BEGIN ISOLATION LEVEL {level}" if level else "BEGIN"
    steps: list[Step] = []
    for step, open_ in with_open_transactions(script):
        shape = shape_of(step.sql)
        opening, closing = (Step(step.session, step.role, sql) for sql in (begin, "COMMIT"))
        if shape.tree.get("kind") in OPENS_A_TRANSACTION:
            steps.append(opening)
        elif step.connection in open_ or shape.kind == "TransactionStmt" or incident_of(step.sql):
            steps.append(step)
        else:
            steps += (opening, step, closing)
    return tuple(step for step in steps if not _sets_isolation(step))


def _sets_isolation(step: Step) -> bool:
    shape = shape_of(step.sql)
    return shape.kind == "VariableSetStmt" and "isolation" in str(shape.tree)


def _race(name: str, level: str) -> Route:
    return Route(
        name,
        f"Two transactions at once, in {level or 'READ COMMITTED'}.",
        each_of(),
        is_taken_by=lambda usage: race_level(usage.script) == level,
        remedies=[
            Remedy(
                "A check cannot see another transaction's work: use a unique or exclusion constraint, or "
                "update one common row before checking.",
                rank=11,
                when=uses(CONCURRENT),
            )
        ],
        through=OPEN_WAYS,
        needs=Need(
            lambda scene: may_write(scene) or scene.privileges.call_share, "it has no write or call to race"
        ),
        for_callers=True,
        isolation=level,
    )


ROUTES = tuple(_race(name, level) for name, level in _LEVELS.items())
