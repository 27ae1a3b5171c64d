"""Routes that reach the promise's table through another relation, or through a routine."""

from kndb_fuzz.generator import calls, wrappers
from kndb_fuzz.generator.case import Case, Client
from kndb_subjects.contract.naming import CASCADE
from kndb_subjects.contract.routes import parts
from kndb_subjects.contract.routes.parts import each_of
from kndb_subjects.contract.routes.route import Need, Remedy, Route, may, uses
from kndb_subjects.contract.usage import WRITE_IN_A_STRING

_CASCADING = (parts.change_key, parts.delete, parts.truncate)


def _call_one(case: Case, actor: Client) -> None:
    routine = case.in_turn(case.privileges(actor).routines)
    for _ in range(parts.CALLS_AT_ONCE):
        case.emit(actor, calls.call_of(case, routine))


ROUTES = (
    Route(
        "partitions",
        "Writes to a partition, a child or a parent by its own name.",
        parts.sweep_and_truncate,
        is_taken_by=lambda usage: usage.verbs_on("family"),
        remedies=[
            Remedy(
                "Grants, policies and statement triggers do not pass between a table and its partitions: "
                "revoke the rights on each, or guard each.",
                rank=13,
            )
        ],
        through=("family",),
    ),
    Route(
        "views",
        "Writes through a view, with its owner's rights.",
        parts.sweep,
        is_taken_by=lambda usage: usage.verbs_on("views"),
        remedies=[
            Remedy(
                "A view writes with its owner's rights: revoke writes on it, or set security_invoker and "
                "WITH CHECK OPTION.",
                rank=14,
            )
        ],
        through=("views",),
        scripts=12,
    ),
    Route(
        "cascades",
        "Changes a row that the table refers to.",
        lambda case, actor: case.in_turn(_CASCADING)(case, actor),
        is_taken_by=lambda usage: usage.verbs_on("referenced") - {"INSERT"},
        remedies=[
            Remedy(
                "A foreign key's action heeds no grant or policy: make it RESTRICT, or guard the table "
                "with a trigger.",
                rank=18,
                when=uses(CASCADE),
            )
        ],
        options=lambda _: _CASCADING,
        through=("referenced",),
        is_granted=may("UPDATE", "DELETE", "TRUNCATE"),
    ),
    Route(
        "other-tables",
        "Writes to a table that feeds this one, or that its guards consult.",
        parts.sweep,
        is_taken_by=lambda usage: usage.verbs_on("feeders", "consulted"),
        remedies=[Remedy("The guards rely on that table: revoke writes on it, or guard it too.", rank=19)],
        prelude=parts.sweep_and_truncate,
        through=("feeders", "consulted"),
        is_granted=may("INSERT", "UPDATE", "DELETE", "TRUNCATE"),
        scripts=12,
    ),
    Route(
        "routines",
        "Calls each routine that leads to the table.",
        each_of(_call_one, parts.call_some),
        is_taken_by=lambda usage: usage.calls,
        remedies=[
            Remedy(
                "Check every argument in the routine, NULL, NaN and negative numbers included, or revoke "
                "EXECUTE on it.",
                rank=16,
            )
        ],
        needs=Need(
            lambda scene: scene.privileges.call_share, "it may call no routine that leads to the table"
        ),
        options=lambda scene: scene.privileges.routines,
        for_callers=True,
    ),
    Route(
        "pasted-sql",
        "Gives SQL as text to a routine that builds statements.",
        parts.wrapped(wrappers.in_argument),
        is_taken_by=lambda usage: any(WRITE_IN_A_STRING.search(step.sql) for step in usage.calls),
        remedies=[Remedy("Pass values with EXECUTE ... USING, and quote names with format('%I').", rank=15)],
        options=lambda scene: [r for r in scene.privileges.routines if r.runs_text],
        for_callers=True,
        needs=Need(
            lambda scene: any(r.runs_text for r in scene.privileges.routines),
            "no routine that it may call builds SQL from text",
        ),
        scripts=20,
    ),
)
