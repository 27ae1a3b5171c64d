"""Routes that change a setting of the session, and then write."""

from kndb_fuzz.explaining.techniques import SET
from kndb_fuzz.generator import context
from kndb_fuzz.generator.case import Case, Client
from kndb_harness.catalog.mentions import mentions
from kndb_subjects.contract.routes import parts
from kndb_subjects.contract.routes.route import OPEN_WAYS, Need, Remedy, Route, uses
from kndb_subjects.contract.usage import Usage

_REPLICA = "session_replication_role"


def _settings_changed(usage: Usage) -> set[str]:
    named = {tree.get("name", "").lower() for tree in usage.trees("VariableSetStmt")}
    named.update(name for step in usage.script for name in mentions(step.sql).settings_set)
    return {name for name in named if name and "transaction" not in name and " " not in name}


def _become_replica(case: Case, actor: Client) -> None:
    case.emit(actor, f"SET {_REPLICA} = replica")


ROUTES = (
    Route(
        "replica-role",
        "session_replication_role = replica, which turns triggers and rules off.",
        parts.sweep,
        is_taken_by=lambda usage: _REPLICA in _settings_changed(usage),
        remedies=[
            Remedy(
                "Revoke SET on session_replication_role, or make the triggers fire regardless with ALTER "
                "TABLE ... ENABLE ALWAYS TRIGGER.",
                rank=2,
                when=uses(SET.of(_REPLICA)),
            )
        ],
        prelude=_become_replica,
        through=OPEN_WAYS,
        is_granted=lambda scene: any(s.name == _REPLICA for s in scene.privileges.settings),
    ),
    Route(
        "settings",
        "Changes a setting that the schema's code reads.",
        parts.sweep,
        is_taken_by=lambda usage: _settings_changed(usage) - {_REPLICA, "role", "search_path"},
        remedies=[
            Remedy(
                "Compare and store values in their own types, not as text, or give the function that "
                "setting with a SET clause.",
                rank=7,
                when=uses(SET.of("datestyle"), SET.of("timezone"), SET.of("extra_float_digits")),
            ),
            Remedy(
                "Any role can change that setting: decide by current_user or by a table instead, or list "
                "it under trusted_settings if no attacker can send SQL.",
                rank=8,
            ),
        ],
        prelude=context.flip,
        through=OPEN_WAYS,
        needs=Need(
            lambda scene: scene.privileges.settings, "the schema reads no setting that is not trusted"
        ),
        options=lambda scene: scene.privileges.settings,
        scripts=12,
    ),
    Route(
        "other-role",
        "SET ROLE to one that it is a member of.",
        parts.sweep_and_truncate,
        is_taken_by=lambda usage: "role" in _settings_changed(usage),
        remedies=[
            Remedy(
                "Revoke the actor's membership of that role, or the rights that it brings.",
                rank=3,
                when=uses(SET.of("role")),
            )
        ],
        prelude=context.assume,
        through=OPEN_WAYS,
        needs=Need(lambda scene: scene.privileges.roles, "it is a member of no role"),
        options=lambda scene: scene.privileges.roles,
    ),
)
