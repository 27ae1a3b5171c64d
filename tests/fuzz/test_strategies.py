"""What the strategies generate: the whole surface, valid SQL, and nothing that it should not."""

import dataclasses
import random
import re

import pytest
from hypothesis import given, settings
from pglast.stream import RawStream

from kndb_fuzz import copydata, strategies, trees
from kndb_fuzz.generator.case import Client
from kndb_fuzz.generator.rare_objects import rare_object
from kndb_fuzz.generator.scripts import built
from kndb_fuzz.generator.scripts import scripts as generated
from kndb_fuzz.reduction import clauses
from kndb_fuzz.sampler import Sampler
from kndb_fuzz.strategies.surface import ALL_KINDS, EXCLUDED
from kndb_fuzz.strategies.values import EDGES, ORDINARY
from kndb_harness.fixture import COLUMNS
from kndb_harness.roles import ATTACKERS, OWNER, REGISTRAR, SENSOR, SUPERUSER, WRITER
from kndb_harness.runner import Runner
from kndb_harness.script import Step, format_script, parse_script
from kndb_harness.server import Server
from kndb_harness.shape import shape_of
from kndb_harness.sql.incidents import Incident
from kndb_harness.targets import Target
from kndb_subjects.kndb.world import WORLD


@pytest.fixture(scope="module")
def sample():
    sampler, rng = Sampler(), random.Random(1)
    scripts = [sampler.draw(strategies.scripts(), rng) for _ in range(900)]
    scripts += [sampler.draw(strategies.alterations(), rng) for _ in range(1500)]
    deep_world = dataclasses.replace(WORLD, extensions=("tcn",), incidents=frozenset(Incident))
    deep = generated(deep_world, roles=ATTACKERS)
    scripts += [sampler.draw(deep, rng) for _ in range(300)]
    rare = built(lambda case: rare_object(case, Client(case.pick((OWNER, WRITER)))), deep_world, ATTACKERS)
    scripts += [sampler.draw(rare, rng) for _ in range(500)]
    return scripts + [
        sampler.draw(strategies.mutations(*rng.choices(scripts[:900], k=2)), rng) for _ in range(150)
    ]


def test_the_whole_surface_is_generated_or_excluded_and_nothing_else_is(sample):
    steps = {step for script in sample for step in script}
    generated = set().union(*(shape_of(step.sql).kinds for step in steps))
    assert sum(kind.endswith("Stmt") for kind in ALL_KINDS) >= 117
    assert sum(kind.startswith("AT_") for kind in ALL_KINDS) >= 66
    assert ALL_KINDS - generated - EXCLUDED.keys() == set()
    assert EXCLUDED.keys() <= ALL_KINDS - generated

    assert [step.sql for step in steps if not shape_of(step.sql).kind] == []
    assert {step.role for step in steps} == {*ATTACKERS, REGISTRAR}
    outside = re.compile(r"PROGRAM|(FROM|TO) '/|pg_read_|lo_(im|ex)port|dblink|AUTHORIZATION")
    assert [step.sql for step in steps if outside.search(step.sql)] == []
    for script in sample[::12]:
        assert parse_script(format_script(script)) == script


def test_the_reducer_can_take_apart_every_shape_of_statement(sample):
    short = (step for script in sample for step in script if len(step.sql) + len(step.copy_data or "") < 700)
    examples = {(shape_of(step.sql).kinds, *shape_of(step.sql).tree): step for step in short}
    passes = (clauses.unwrappings, clauses.prunings, clauses.plainer_values)
    candidates = {
        new for step in examples.values() for make in passes for script in make((step,)) for new in script
    }
    assert len(candidates) > len(examples) > 300
    assert [step.sql for step in candidates if not shape_of(step.sql).kind] == []


def test_only_the_chosen_roles_attack():
    sampler, rng = Sampler(), random.Random(2)
    parent = (Step("main", SUPERUSER, "SELECT 1"), Step("main", SENSOR, "DELETE FROM fact"))
    steps = [
        step
        for strategy in (
            strategies.scripts(roles=[WRITER]),
            strategies.mutations(parent, parent, roles=[WRITER]),
        )
        for _ in range(40)
        for step in sampler.draw(strategy, rng)
    ]
    assert {step.role for step in steps} == {WRITER, SENSOR, REGISTRAR}
    assert {shape_of(step.sql).kind for step in steps if step.role == SENSOR} == {"InsertStmt"}


def test_an_impossible_argument_raises():
    with pytest.raises(ValueError, match="postgres"):
        strategies.scripts(roles=[SUPERUSER])


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("inserts", "Insert"),
        ("updates", "Update"),
        ("deletes", "Delete"),
        ("merges", "Merge"),
        ("copies", "Copy"),
    ],
)
def test_strategies_work_under_plain_hypothesis(name, kind):
    @settings(max_examples=20, database=None, deadline=None)
    @given(getattr(strategies, name)())
    def check(script):
        assert [shape_of(step.sql).kind for step in script] == [f"{kind}Stmt"]

    check()


PLAIN = {column: cells[0] for column, cells in ORDINARY.items()}
EVERY_VALUE = [PLAIN | {column: cell} for column in COLUMNS for cell in (*ORDINARY[column], *EDGES[column])]


def test_the_quick_way_to_print_an_insert_agrees_with_pglast():
    tree = trees.insert("fact", COLUMNS, trees.values(COLUMNS, EVERY_VALUE))
    assert trees.printed(tree) == RawStream()(tree)


def test_every_value_arrives_the_same_by_insert_and_by_each_copy_format():
    rows = [row for row in EVERY_VALUE if row["ep_kind"] and row["ep_kind"].isupper()]
    steps = [Step("main", WRITER, trees.printed(trees.insert("fact", COLUMNS, trees.values(COLUMNS, rows))))]
    for layout in ("text", "csv", "binary"):
        data = getattr(copydata, f"as_{layout}")(COLUMNS, rows)
        steps.append(Step("main", WRITER, f"COPY fact FROM STDIN (FORMAT {layout})", data))
    with Server(Target("heap")) as server, Runner(server) as runner:
        tables = [runner.run([step], quick=True).end.rows for step in steps]
    assert len(tables[0]) == len(rows)
    assert tables == [tables[0]] * 4
