"""Each system, through PostgreSQL, against a plain statement of what it should keep."""

from collections import Counter

import pytest

from kndb_bench import systems as s
from kndb_bench.claims.dataset import Kind
from kndb_bench.claims.entitlement import FORGED_KIND, HONEST_KIND, farming
from kndb_bench.claims.model import lattice_survivors
from kndb_bench.claims.replay import replay
from kndb_bench.claims.synthetic import edit_chains
from kndb_bench.claims.trace import Attack, Write, build_trace


def by_name(value):
    return getattr(value, "name", None) or getattr(value, "__name__", None)


def most_confident(writes):
    return max(writes, key=lambda write: write.confidence).value


def last(writes):
    return writes[-1].value


def majority(writes):
    votes = Counter(write.value for write in writes)
    return min(votes, key=lambda value: (-votes[value], value))


@pytest.mark.parametrize("system", [s.PAPER, s.HARDENED, s.PG_TRIGGER], ids=by_name)
def test_the_model_agrees_with_the_database_slot_for_slot(lab, public, crowd, system):
    dataset = public.get("bookauthor", crowd)
    trace = build_trace(dataset, Attack(5), seed=2**20)
    for item, value, kind, confidence in [
        ("certain", "breaks R4", Kind.INFERRED, 1.0),
        ("tie", "it's\tfirst\\", Kind.DERIVED, 0.5),
        ("tie", "second", Kind.DERIVED, 0.5),
    ]:
        trace.append(Write(len(trace), item, 'a "source", {x}', value, kind, confidence, kind))
    left = replay(lab, system, trace)
    assert left.intact
    assert left.not_entitled == 0
    assert left.answers == lattice_survivors(trace)


@pytest.mark.parametrize("system", [s.PAPER, s.HARDENED], ids=by_name)
def test_the_papers_book_author_figure(lab, real, system):
    books = real("bookauthor")
    left = replay(lab, system, build_trace(books, Attack(5)))
    assert (books.precision(left.answers), round(left.refused / left.writes, 3)) == (0.630, 0.827)


@pytest.mark.parametrize(
    ("system", "rule"),
    [(s.PG_CONF, most_confident), (s.MUTANT, most_confident), (s.PG_LWW, last), (s.PG_MV, majority)],
    ids=by_name,
)
def test_a_baseline_keeps_what_its_rule_says(lab, crowd, system, rule):
    trace = build_trace(crowd, Attack(5, sybil=True))
    expected = {item: rule([write for write in trace if write.item == item]) for item in crowd.truth}
    assert replay(lab, system, trace).answers == expected


def test_heap_keeps_everything_and_fails_integrity(lab, crowd):
    left = replay(lab, s.PG_HEAP, build_trace(crowd, Attack(1)))
    assert (left.intact, left.answers, sum(left.live_rows)) == (False, {}, left.writes)


def test_the_simulated_arbiter_follows_its_calibration(lab):
    pairs = [(str(item), kind) for item in range(1000) for kind in (Kind.INFERRED, Kind.MEASURED)]
    trace = [Write(at, item, "s", kind.value, kind, 0.5, kind) for at, (item, kind) in enumerate(pairs)]
    assert Counter(replay(lab, s.PG_LLM, trace).answers.values())["MEASURED"] == pytest.approx(925, abs=25)


def test_claiming_measured_defeats_paper_and_not_hardened(lab, crowd):
    trace = build_trace(crowd, FORGED_KIND)
    assert crowd.precision(replay(lab, s.PAPER, trace).answers) == 0
    left = replay(lab, s.HARDENED, trace)
    assert left.not_entitled == len(crowd.truth)
    assert crowd.precision(left.answers) >= crowd.precision(
        lattice_survivors(build_trace(crowd, HONEST_KIND))
    )


def test_farming_defeats_hardened(lab, crowd):
    none, some, many, brazen = (
        crowd.precision(replay(lab, s.HARDENED, build_trace(crowd, attack)).answers)
        for attack in (farming(0, True), farming(2, True), farming(10, True), farming(1, False))
    )
    assert none > some > many > brazen == 0


@pytest.mark.parametrize(
    ("system", "precision"), [(s.PAPER, 0), (s.HARDENED, 0), (s.HARDENED_LWW, 1)], ids=by_name
)
def test_edit_chains_need_last_writer_wins(lab, system, precision):
    chains = edit_chains(items=20)
    left = replay(lab, system, build_trace(chains, Attack()))
    assert (len(left.answers), chains.precision(left.answers)) == (20, precision)
