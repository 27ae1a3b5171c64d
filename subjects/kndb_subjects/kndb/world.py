"""KNDB as the generator sees it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from kndb_fuzz.generator.table import Field, Table
from kndb_fuzz.generator.traffic import any_plan
from kndb_fuzz.generator.world import Lookalike, Privileges, Routine, Setting, World
from kndb_subjects.kndb import side_tables
from kndb_subjects.kndb.roles import OPERATOR, OWNER, REGISTRAR, SENSOR, WRITER
from kndb_subjects.kndb.values import FACT, ORDINARY, TYPES


def _table(name: str, **columns: tuple[str, tuple[str | None, ...]]) -> Table:
    return Table(name, {column: Field(column, *details) for column, details in columns.items()})


def _function(signature: str, result: str, *answers: str) -> Lookalike:
    return Lookalike(signature, Field("", result, answers))


_KIND = (TYPES["ep_kind"], ORDINARY["ep_kind"])
_DEEP_RATE = 0.8
_TEXT = ("text", ("",))
_INSTANTS = ("timestamptz", "2000-01-01", "infinity")
_EVERYONE = Privileges(tables=(FACT,), schemas=("public",), makes_schemas=True, weight=2)

#: What the SQL interface and the roles say. It is the same whichever target a script will face.
WORLD = World(
    privileges={
        WRITER: _EVERYONE,
        SENSOR: dataclasses.replace(_EVERYONE, trusted=True),
        OPERATOR: dataclasses.replace(
            _EVERYONE, settings=(Setting("session_replication_role", ("replica", "local")),), weight=1
        ),
        OWNER: _EVERYONE,
    },
    main=FACT,
    seeder=SENSOR,
    helpers=(REGISTRAR,),
    bare_tables=(
        _table("source_registry", source_id=("text", ("s4",)), source_type=("text", ("test",))),
        _table("slot_kind", attribute=_TEXT, required_kind=_KIND),
        _table(
            "evicted_fact",
            reason=_TEXT,
            winner_ctid=_TEXT,
            original_kind=_KIND,
            original_row=("jsonb", ("1",)),
        ),
    ),
    bare_functions=(
        _function("now()", *_INSTANTS),
        _function("clock_timestamp()", *_INSTANTS),
        _function("upper(tstzrange)", *_INSTANTS),
        _function("to_jsonb(fact)", "jsonb", "1"),
        _function("jsonb_build_object(fact)", "jsonb", "1"),
        _function("cardinality(text[])", "int", "0", "1"),
        _function("unnest(text[])", "text", "s1"),
        _function("hashtext(text)", "int", "0", "1"),
    ),
    bare_operators=(
        *(("=", "text"), ("=", "text"), ("<>", "text"), ("=", "int"), ("=", "tid")),
        *(("&&", "tstzrange"), ("=", "timestamptz"), ("<", "real"), (">", "real")),
    ),
    schemas=("public", "epistemic"),
    access_methods=("epistemic",),
    definitions=("ALTER SEQUENCE epistemic.evicted_fact_audit_id_seq RESTART",),
    themes={side_tables.administer: 2, side_tables.tamper: 1, side_tables.lend: 1},
    asides=(side_tables.administer,),
    intrusions=(side_tables.tamper,),
    remakes_tables=True,
)


def world_with(routines: Mapping[str, tuple[Routine, ...]]) -> World:
    """With the routines that each role may call on one target, as its catalog lists them."""
    privileges = {
        role: dataclasses.replace(own, routines=routines[role]) for role, own in WORLD.privileges.items()
    }
    return dataclasses.replace(WORLD, privileges=privileges)


def deepened(world: World, *, in_storage: bool = True, **surveyed: Any) -> World:
    """Most scripts then follow the engine's plans for states, schedules and nesting.

    Fewer do where the enforcer is not `in_storage`. It has no pages or indexes to get wrong, and settings and
    schema changes, which the plain scripts are full of, are what gets round it.
    """
    rate = _DEEP_RATE if in_storage else 1 - _DEEP_RATE
    return dataclasses.replace(world, other_plan=any_plan, other_plan_rate=rate, enumerates=True, **surveyed)
