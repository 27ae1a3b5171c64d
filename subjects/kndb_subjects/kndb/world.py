"""KNDB's hints for the generator: what its catalog cannot say."""

import dataclasses

from kndb_fuzz.generator.odds import IN_STORAGE
from kndb_fuzz.generator.table import Field, Table
from kndb_fuzz.generator.world import Lookalike, Privileges, Setting, World
from kndb_fuzz.survey.world import Brief, survey
from kndb_harness.catalog.mentions import Graph
from kndb_harness.catalog.outward import leading_out
from kndb_harness.catalog.reading import READING_OPTIONS, read_catalog
from kndb_harness.catalog.seeds import Seeds
from kndb_harness.running.server import Server
from kndb_subjects.kndb import side_tables
from kndb_subjects.kndb.roles import ATTACKERS, OPERATOR, REGISTRAR, SENSOR
from kndb_subjects.kndb.values import FACT, ORDINARY, hinted


def _table(name: str, **columns: tuple[str, tuple[str | None, ...]]) -> Table:
    return Table(name, {column: Field(column, *details) for column, details in columns.items()})


def _function(signature: str, result: str, *answers: str) -> Lookalike:
    return Lookalike(signature, Field("", result, answers))


_KIND = (FACT.fields["ep_kind"].type, ORDINARY["ep_kind"])
_FACT = "public.fact"
_TEXT = ("text", ("",))
_INSTANTS = ("timestamptz", "2000-01-01", "infinity")
#: Names that an enforcer in C may leave unqualified. Its SQL is not in the catalog.
_TABLES = (
    _table("source_registry", source_id=("text", ("s4",)), source_type=("text", ("test",))),
    _table("slot_kind", attribute=_TEXT, required_kind=_KIND),
    _table(
        "evicted_fact",
        reason=_TEXT,
        winner_ctid=_TEXT,
        original_kind=_KIND,
        original_row=("jsonb", ("1",)),
    ),
)
_FUNCTIONS = (
    _function("now()", *_INSTANTS),
    _function("clock_timestamp()", *_INSTANTS),
    _function("upper(tstzrange)", *_INSTANTS),
    _function("to_jsonb(fact)", "jsonb", "1"),
    _function("jsonb_build_object(fact)", "jsonb", "1"),
    _function("cardinality(text[])", "int", "0", "1"),
    _function("unnest(text[])", "text", "s1"),
    _function("hashtext(text)", "int", "0", "1"),
)
_OPERATORS = (
    *(("=", "text"), ("=", "text"), ("<>", "text"), ("=", "int"), ("=", "tid")),
    *(("&&", "tstzrange"), ("=", "timestamptz"), ("<", "real"), (">", "real")),
)
_INCIDENT_RATE = 0.01  # most of its incidents come in traffic


def _hinted(world: World) -> World:
    """The side tables and the routines have actions of their own, so plain statements go to `fact`."""
    privileges = {
        role: dataclasses.replace(
            own,
            tables=(world.main,),
            call_share=0,
            trusted=role == SENSOR,
            weight=1 if role == OPERATOR else 2,
        )
        for role, own in world.privileges.items()
    }
    return dataclasses.replace(
        world,
        privileges=privileges,
        seeder=SENSOR,
        helpers=(REGISTRAR,),
        bare_tables=world.bare_tables + _TABLES,
        bare_functions=world.bare_functions + _FUNCTIONS,
        bare_operators=world.bare_operators + _OPERATORS,
        schemas=("public", "epistemic"),
        definitions=("ALTER SEQUENCE epistemic.evicted_fact_audit_id_seq RESTART",),
        actions={side_tables.administer: 2, side_tables.tamper: 1, side_tables.lend: 1},
        asides=(side_tables.administer,),
        intrusions=(side_tables.tamper,),
    )


def surveyed_world(server: Server) -> World:
    """From the catalog of a database that no script has touched."""
    with server.connect(options=READING_OPTIONS) as admin:
        graph = Graph(read_catalog(admin, {role: role for role in ATTACKERS}))
    # The tracing build writes files, so that all which uses its code seems to lead out of the server.
    shunned = [node for node in leading_out(graph, server.libraries) if node.name != _FACT]
    brief = Brief([_FACT], ATTACKERS, {}, lambda _: True, omniscient=True, refinements={_FACT: hinted})
    brief = dataclasses.replace(brief, incidents=server.incidents, incident_rate=_INCIDENT_RATE)
    return _hinted(survey(server, graph, Seeds(str), shunned, brief).world)


def _declared_world() -> World:
    privileges = dict.fromkeys(ATTACKERS, Privileges(schemas=("public",), makes_schemas=True))
    replica = Setting("session_replication_role", ("replica", "local"))
    privileges[OPERATOR] = dataclasses.replace(privileges[OPERATOR], settings=(replica,))
    return World(privileges, FACT, watched=(FACT,), access_methods=("epistemic",), mix=IN_STORAGE)


#: What the set-up declares, for where there is no server to ask.
WORLD = _hinted(_declared_world())
