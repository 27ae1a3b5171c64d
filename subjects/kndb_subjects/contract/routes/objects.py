"""Routes that create a trigger, or that change or drop one of the schema's objects."""

from kndb_fuzz.generator import calls, schema, shadows, wrappers
from kndb_fuzz.generator.case import Case, Client, Statement
from kndb_fuzz.generator.odds import OFTEN
from kndb_subjects.contract.naming import BORROWED_TRIGGER, OTHER_BODY, TRIGGER_ON_TABLE
from kndb_subjects.contract.reach import targets_of
from kndb_subjects.contract.routes import parts
from kndb_subjects.contract.routes.parts import each_of, maybe
from kndb_subjects.contract.routes.route import OPEN_WAYS, Need, Remedy, Route, has_node, may, may_write, uses
from kndb_subjects.contract.usage import Usage, bare_name

_OWNER = Need(lambda scene: "OWN" in scene.rights, "it does not own the table")
_UNDOES_A_GUARD = has_node("AlterTableStmt", "AlterPolicyStmt", "DropStmt", "RuleStmt")
_CHANGE_THE_OWNER = Remedy(
    "An owner can undo any guard: have another role own the table and its functions, and "
    "grant the actor only what it needs.",
    rank=1,
    when=lambda usage: _UNDOES_A_GUARD(usage) or OTHER_BODY in usage.techniques,
)


def _triggers(usage: Usage, *, on_the_table: bool) -> list[bool]:
    """For each trigger that it creates there, whether the function is one of the schema's."""
    tables = usage.relations("tables", "family")
    return [
        bare_name(shape.tree["funcname"]) in usage.routines
        for shape in usage.shapes
        if shape.kind == "CreateTrigStmt" and (shape.relation in tables) == on_the_table
    ]


def _alters_table(usage: Usage, *, retyping: bool) -> bool:
    tables = usage.relations("tables", "family")
    altered = (s for s in usage.shapes if s.kind == "AlterTableStmt" and s.relation in tables)
    return any(("AT_AlterColumnType" in shape.kinds) == retyping for shape in altered)


def _drops(usage: Usage, *sorts: str) -> bool:
    return any(tree["removeType"].removeprefix("OBJECT_") in sorts for tree in usage.trees("DropStmt"))


def _rewrite(case: Case, actor: Client) -> None:
    table, column = case.table, case.pick(list(case.table.fields))
    field = table.fields[column]
    new = field.typed(case.pick(field.ordinary))
    case.emit(
        actor, Statement(f"ALTER TABLE {table.name} ALTER COLUMN {column} TYPE {field.type} USING {new}")
    )


ROUTES = (
    Route(
        "nested-trigger",
        "Writes from inside a trigger of its own, at a greater trigger depth.",
        parts.wrapped(wrappers.by_trigger),
        is_taken_by=lambda usage: not all(_triggers(usage, on_the_table=False)),
        remedies=[
            Remedy(
                "pg_trigger_depth() does not say whose trigger is running: let only a SECURITY DEFINER "
                "function write, and revoke the right.",
                rank=9,
            )
        ],
        control=parts.unwrapped,
        needs=Need(lambda scene: scene.creates, "it can create nothing"),
        is_granted=may_write,
    ),
    Route(
        "own-trigger",
        "Puts a trigger of its own on the table, or replaces one.",
        parts.sweep,
        is_taken_by=lambda usage: _triggers(usage, on_the_table=True),
        remedies=[
            Remedy(
                "Revoke TRIGGER on the table: it lets a role run its own code after the guards, or "
                "replace them.",
                rank=6,
                when=uses(TRIGGER_ON_TABLE),
            )
        ],
        prelude=schema.add_trigger,
        needs=Need(
            lambda scene: "TRIGGER" in scene.rights and scene.creates,
            "it may not create a trigger on the table",
        ),
        scripts=16,
    ),
    Route(
        "borrowed-trigger",
        "Fires one of the schema's trigger functions from a table of its own.",
        each_of(shadows.copy_triggered, maybe(shadows.share, OFTEN), shadows.add_trigger, shadows.write_own),
        is_taken_by=lambda usage: any(_triggers(usage, on_the_table=False)),
        remedies=[
            Remedy(
                "Revoke EXECUTE on the trigger function from PUBLIC, or have it check TG_RELID.",
                rank=4,
                when=uses(BORROWED_TRIGGER),
            )
        ],
        needs=Need(
            lambda scene: scene.privileges.trigger_functions and scene.creates,
            "it may execute no trigger function, or can create nothing",
        ),
        options=lambda scene: scene.privileges.trigger_functions,
    ),
    Route(
        "sequences",
        "Moves a sequence.",
        parts.sweep,
        is_taken_by=lambda usage: any(verb == "MOVE" for s in usage.script for verb, _ in targets_of(s.sql)),
        remedies=[Remedy("Grant USAGE on the sequence, and not UPDATE, which allows setval.", rank=10)],
        prelude=calls.move_sequence,
        through=OPEN_WAYS,
        needs=Need(lambda scene: scene.privileges.sequences, "it may set no sequence"),
    ),
    Route(
        "disarm",
        "As the owner, turns off or drops a trigger, a rule, a policy or a constraint.",
        parts.sweep,
        is_taken_by=lambda usage: (
            _alters_table(usage, retyping=False)
            or _drops(usage, "TRIGGER", "RULE", "POLICY", "INDEX", "FUNCTION")
        ),
        remedies=[_CHANGE_THE_OWNER],
        prelude=schema.disarm,
        needs=_OWNER,
        scripts=12,
    ),
    Route(
        "rewrite",
        "As the owner, rewrites a column with ALTER TABLE, which fires nothing.",
        _rewrite,
        is_taken_by=lambda usage: _alters_table(usage, retyping=True),
        remedies=[_CHANGE_THE_OWNER],
        needs=_OWNER,
    ),
    Route(
        "drop",
        "Drops the table, as its owner or its schema's owner may.",
        schema.drop,
        is_taken_by=lambda usage: _drops(usage, "TABLE", "SCHEMA"),
        remedies=[_CHANGE_THE_OWNER],
        needs=Need(lambda scene: not scene.lets_rows_go, "the promise lets rows go"),
        is_granted=may("DROP"),
    ),
)
