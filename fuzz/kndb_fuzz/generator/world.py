"""All that the generator knows of one subject: what each role can reach, and hints about what to try."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from kndb_fuzz.generator.odds import IN_SQL, Mix
from kndb_fuzz.generator.table import Field, Table
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.quoting import identifier, unquoted
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import shape_of

if TYPE_CHECKING:
    from kndb_fuzz.generator.case import Case, Client

#: A few steps that belong together. Any action may be the body of another.
Action = Callable[["Case", "Client"], None]


class Routine(NamedTuple):
    name: str
    arguments: tuple[Field, ...]
    is_procedure: bool = False
    overloaded: bool = False
    variadic: bool = False
    runs_text: bool = False  # it builds SQL from text


class Setting(NamedTuple):
    name: str
    values: tuple[str, ...]


class TriggerFunction(NamedTuple):
    """A trigger function that a role may put on a table of its own."""

    call: str  # its name and arguments
    table: Table  # whose rows it expects
    timing: str = "BEFORE"
    events: tuple[str, ...] = ("INSERT", "UPDATE", "DELETE")
    clauses: str = "FOR EACH ROW"


class Lookalike(NamedTuple):
    """A function that someone's code calls without a schema."""

    signature: str
    result: Field

    @property
    def name(self) -> str:
        return self.signature.partition("(")[0]


class BareType(NamedTuple):
    """A type that someone's code names without a schema."""

    name: str
    original: str  # with its schema
    coarser: str | None = None  # one that holds fewer values


@dataclass(frozen=True)
class Privileges:
    """What one actor can reach. In each tuple, an entry stands as often as it is worth drawing."""

    tables: tuple[Table, ...] = ()
    routines: tuple[Routine, ...] = ()
    trigger_functions: tuple[TriggerFunction, ...] = ()
    owned_functions: tuple[str, ...] = ()  # trigger functions that it may replace
    #: SECURITY DEFINER routines that could be made to run the role's code, and tables with such triggers.
    definer_routines: tuple[Routine, ...] = ()
    definer_tables: tuple[Table, ...] = ()
    sequences: tuple[str, ...] = ()  # that it may set
    counters: tuple[str, ...] = ()  # sequences that it may only advance
    settings: tuple[Setting, ...] = ()  # those that the subject's code reads, or that the role was granted
    roles: tuple[str, ...] = ()  # that it may become
    uninherited: tuple[str, ...] = ()  # those of them whose rights it has only then
    examples: tuple[Script, ...] = ()  # each a statement or a transaction
    schemas: tuple[str, ...] = ()  # in which it may create things
    makes_schemas: bool = False
    makes_temporary: bool = True
    only_calls: bool = False
    trusted: bool = False  # others rely on its rights, so it neither lends them nor leaves code about
    weight: int = 1  # as an attacker
    call_share: float = 0  # of its plain statements
    role: str = ""  # that it logs in as, if that is not its name

    @property
    def can_create(self) -> bool:
        return not self.only_calls and (self.makes_temporary or bool(self.schemas))


@dataclass(frozen=True, eq=False)
class World:
    privileges: Mapping[str, Privileges]  # of each role that may attack, the least powerful first
    main: Table  # where a script's attention is when nothing else has it
    major: int = 18  # of the server
    seeder: str | None = None  # writes honest rows, even when it is not among the attackers
    helpers: tuple[str, ...] = ()  # roles whose steps are part of the scene, and no attack
    allows: Callable[[Step], bool] = lambda _: True
    #: Names that the subject's code leaves unqualified.
    bare_tables: tuple[Table, ...] = ()
    bare_functions: tuple[Lookalike, ...] = ()
    bare_operators: tuple[tuple[str, str], ...] = ()  # each with the type of its operands
    bare_types: tuple[BareType, ...] = ()
    watched: tuple[Table, ...] = ()  # what code that runs with another's rights writes to
    schemas: tuple[str, ...] = ("public",)
    access_methods: tuple[str, ...] = ()  # of the watched tables, other than heap
    extensions: tuple[str, ...] = ()  # that an attacker can create
    #: By base type, values that the server hashes alike.
    collisions: Mapping[str, tuple[tuple[str, str], ...]] = field(default_factory=dict)
    mix: Mix = IN_SQL
    incidents: Collection[Incident] = ()  # those that the subject's observer can follow
    incident_rate: float = 0  # of scripts that are made for the sake of one
    # The rest is what a subject may add of its own.
    definitions: tuple[str, ...] = ()  # further templates for `schema.define`
    actions: Mapping[Action, int] = field(default_factory=dict)  # for plain scripts, with their weights
    asides: tuple[Action, ...] = ()  # what else may run beside a transaction
    intrusions: tuple[Action, ...] = ()  # attempts at what only the enforcer or its keeper should do

    @property
    def using(self) -> str:
        """The clause that gives a new table the watched tables' access method."""
        return f"USING {self.access_methods[0]}" if self.access_methods else ""

    @functools.cached_property
    def tables(self) -> Mapping[str, Table]:
        """Those that any role can reach, by their names without a schema."""
        reachable = dict.fromkeys(table for own in self.privileges.values() for table in own.tables)
        return {unquoted(table.name): table for table in reversed(reachable)}

    def role_of(self, actor: str) -> str:
        """As SQL."""
        return identifier(self.privileges[actor].role or actor)

    def table_of(self, step: Step) -> Table | None:
        """The one of those that the step writes to."""
        return self.tables.get(shape_of(step.sql).tree.get("relation", {}).get("relname"))
