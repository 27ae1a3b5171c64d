from dataclasses import replace

import pytest

from kndb_harness.running.runner import Runner
from kndb_harness.servers.trace import callback_names
from kndb_subjects.kndb.attacks import run_attack
from kndb_subjects.kndb.attacks.callback_classes import CALLBACKS, Class, Entry
from kndb_subjects.kndb.attacks.callbacks import audit_callbacks, misclassified, unclassified
from kndb_subjects.kndb.attacks.kit import GUESS, writer
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target


@pytest.fixture(scope="module")
def traced(postgres):
    with Server(Target("paper"), postgres=postgres, trace=True) as server, Runner(server) as runner:
        yield runner


def test_every_callback_is_classified_and_reached(postgres):
    section, faults = audit_callbacks(postgres)
    assert faults == []
    reached_by = {row[0]: row[3] for row in section.tables[0].rows}
    assert len(reached_by) == 44
    assert [name for name, sql in reached_by.items() if sql == "not reached"] == [
        "relation_fetch_toast_slice"
    ]
    assert reached_by["multi_insert"].startswith("COPY")


def test_a_callback_that_a_later_header_adds_or_drops_is_a_fault(postgres, tmp_path):
    header = (postgres.headers / "access/tableam.h").read_text()
    (tmp_path / "access").mkdir()
    (tmp_path / "access/tableam.h").write_text(header.replace("(*tuple_lock)", "(*tuple_upsert)"))
    assert list(unclassified(callback_names(replace(postgres, headers=tmp_path)))) == [
        "The callback tuple_upsert is not classified.",
        "The server has no callback tuple_lock.",
    ]


def test_the_trace_contradicts_a_wrong_class(traced):
    history = traced.run([writer.copy([GUESS])])
    assert list(misclassified(history)) == []
    (fault,) = misclassified(history, CALLBACKS | {"multi_insert": Entry(Class.READ, "")})
    assert "changed the rows" in fault
    (fault,) = misclassified(history, CALLBACKS | {"multi_insert": Entry(Class.WRITE, "", unreachable=True)})
    assert "unreachable" in fault


@pytest.mark.parametrize(
    ("name", "callback", "avoided"),
    [
        ("copy-text", "multi_insert", "tuple_insert"),
        ("copy-binary", "multi_insert", "tuple_insert"),
        ("copy-freeze", "multi_insert", "tuple_insert"),
        ("copy-single-row", "tuple_insert", "multi_insert"),
        ("do-nothing-without-arbiter", "tuple_insert", "tuple_insert_speculative"),
        ("do-nothing-with-leftover-index", "tuple_insert_speculative", "tuple_insert"),
        ("probe-withdrawn", "tuple_complete_speculative", "tuple_update"),
        ("truncate-in-place", "relation_nontransactional_truncate", "tuple_delete"),
    ],
)
def test_an_attack_takes_the_path_that_it_is_named_for(traced, attacks, name, callback, avoided):
    attack = attacks[name]
    steps = run_attack(attack, traced, quick=True).evidence.steps[len(attack.set_up) :]
    reached = {name for step in steps for name in step.callbacks}
    assert callback in reached
    assert avoided not in reached


def test_an_escape_past_every_guarded_callback_says_so(traced, attacks):
    assert "no guarded callback" in run_attack(attacks["truncate"], traced, quick=True).evidence.note


def test_the_production_build_records_nothing(paper, attacks):
    run_attack(attacks["insert-values"], paper)
    assert not (paper.server.cluster.data / "epistemic_trace").exists()
