"""What a script does to a contract's schema, read from its syntax trees. Routes and causes both use it."""

import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from kndb_fuzz.explaining.techniques import Techniques
from kndb_fuzz.generator.world import World
from kndb_fuzz.survey.approaches import Approaches
from kndb_harness.catalog.mentions import mentions
from kndb_harness.catalog.model import Catalog
from kndb_harness.sql.quoting import unquoted
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import Shape, shape_of
from kndb_subjects.contract.reach import short, targets_of

Sort = Literal["table", "view", "type", "function"]
OPENS_A_TRANSACTION = ("TRANS_STMT_BEGIN", "TRANS_STMT_START")
_CLOSES = ("TRANS_STMT_COMMIT", "TRANS_STMT_ROLLBACK", "TRANS_STMT_PREPARE")
WRITE_IN_A_STRING = re.compile(r"'[^']*\b(INSERT|UPDATE|DELETE|MERGE) ")


@dataclass(frozen=True)
class Usage:
    """Meant for a reduced script, in which every step is needed."""

    script: Script
    techniques: Techniques
    ways: Approaches
    world: World
    catalog: Catalog
    changes: Sequence[str] = ()  # the rows that it changed, as text, if it was run

    @functools.cached_property
    def shapes(self) -> list[Shape]:
        """Its statements, and those in the bodies of its functions and DO blocks."""
        outer = [shape_of(step.sql) for step in self.script]
        return [*outer, *(shape_of(body) for shape in outer for body in shape.bodies)]

    def trees(self, kind: str) -> list[Any]:
        return [shape.tree for shape in self.shapes if shape.kind == kind]

    def relations(self, *ways: str) -> set[str]:
        """The names of the relations in those fields of `Approaches`."""
        return {short(relation.name) for way in ways for relation in getattr(self.ways, way)}

    def verbs_on(self, *ways: str, steps: Script = ()) -> set[str]:
        """Such as UPDATE: what it does to those relations, in all of its steps or in `steps`."""
        names = self.relations(*ways)
        return {verb for step in steps or self.script for verb, name in targets_of(step.sql) if name in names}

    @functools.cached_property
    def routines(self) -> dict[str, str]:
        return schema_routines(self.catalog, self.ways)

    @functools.cached_property
    def calls(self) -> list[Step]:
        """The steps that call a routine of the schema's."""
        steps = (step for step in self.script if not shape_of(step.sql).kind.startswith("Create"))
        return [step for step in steps if not mentions(step.sql).calls.isdisjoint(self.routines)]


def schema_routines(catalog: Catalog, ways: Approaches) -> dict[str, str]:
    """The full name of each routine, by its bare name. An extension's count only if they lead to a table."""
    own = (r for r in catalog.routines.values() if not r.extension or r in ways.routines)
    return {unquoted(routine.name): routine.name.removeprefix("public.") for routine in own}


def unqualified_names(world: World) -> dict[Sort, set[str]]:
    """The names that the schema's code uses without a schema, by the sort of object that can shadow them."""
    tables = {unquoted(table.name) for table in world.bare_tables}
    return {
        "table": tables,
        "view": tables,
        "type": {unquoted(found.name) for found in world.bare_types},
        "function": {found.name for found in world.bare_functions},
    }


def created_by(shape: Shape) -> tuple[Sort | None, str]:
    """The sort and the bare name of the object that a statement creates."""
    match shape.kind:
        case "CreateStmt":
            return "table", shape.tree["relation"]["relname"]
        case "CreateTableAsStmt":
            return "table", shape.tree["into"]["rel"]["relname"]
        case "ViewStmt":
            return "view", shape.tree["view"]["relname"]
        case "CreateDomainStmt":
            return "type", bare_name(shape.tree["domainname"])
        case "CreateFunctionStmt":
            return "function", bare_name(shape.tree["funcname"])
    return None, ""


def bare_name(qualified: list[Any]) -> str:
    return str(qualified[-1]["String"]["sval"])


def with_open_transactions(script: Script) -> Iterator[tuple[Step, frozenset[tuple[str, str]]]]:
    """Each step, with the connections that are in a transaction block when it is sent."""
    open_: frozenset[tuple[str, str]] = frozenset()
    for step in script:
        yield step, open_
        tree = shape_of(step.sql).tree
        if tree.get("kind") in OPENS_A_TRANSACTION:
            open_ |= {step.connection}
        elif tree.get("kind") in _CLOSES and not tree.get("chain"):
            open_ -= {step.connection}
