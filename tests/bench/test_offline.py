"""Traces, the model and truth discovery: everything that needs no database."""

from collections import Counter
from statistics import fmean, median

import pytest

from kndb_bench.claims import published, seeds
from kndb_bench.claims.bookauthor import names_every_author
from kndb_bench.claims.collapse import collapse_point, honest_support
from kndb_bench.claims.dataset import Claim, Dataset, Kind
from kndb_bench.claims.discovery import ALGORITHMS, MAJORITY, discover
from kndb_bench.claims.model import expected_precision, lattice_survivors
from kndb_bench.claims.synthetic import synthetic_crowd
from kndb_bench.claims.trace import Attack, build_trace
from kndb_bench.markdown import to_markdown
from kndb_harness.results import Section, Table


def forged(dataset, attack):
    return [write for write in build_trace(dataset, attack) if write.number >= len(dataset.claims)]


def test_the_seed_fixes_the_synthetic_data():
    assert synthetic_crowd(items=9).claims == synthetic_crowd(items=9).claims
    assert synthetic_crowd(items=9).claims != synthetic_crowd(items=9, seed=1).claims


def test_attackers_lie_about_every_item_and_leave_honest_writes_as_they_were(crowd):
    lies = forged(crowd, Attack(3))
    assert Counter(write.item for write in lies) == dict.fromkeys(crowd.truth, 3)
    assert not any(crowd.is_right(write.item, write.value) for write in lies)
    assert all(write.kind is Kind.INFERRED and 0.95 <= write.confidence < 1 for write in lies)
    assert [w for w in build_trace(crowd, Attack(3)) if w not in lies] == build_trace(crowd, Attack())


def test_only_sybils_agree(crowd):
    sybils, loners = ({(w.item, w.value) for w in forged(crowd, Attack(5, sybil))} for sybil in (True, False))
    assert len(sybils) == len(crowd.truth) < len(loners)


def test_a_lie_is_wrong_even_if_all_items_have_one_truth():
    dataset = Dataset("one", "", [Claim("a", "s", "yes", Kind.MEASURED)], {"a": "yes"})
    assert [write.value for write in forged(dataset, Attack(1))] == ["not yes"]


@pytest.mark.parametrize(
    ("answer", "right"),
    [("Tim O&apos;Hara and Ann Li", True), ("o'hara, t.", False), ("", False), ("O Hara, Tim", False)],
)
def test_an_author_list_is_right_if_it_has_every_true_word(answer, right):
    assert names_every_author(answer, "o'hara, tim; ") is right


def test_the_expectation_is_the_mean_over_seeds(crowd):
    sampled = fmean(seeds.precision_with(crowd, seed) for seed in seeds.SEEDS)
    assert sampled == pytest.approx(expected_precision(crowd), abs=0.03)


@pytest.mark.parametrize("name", [name for name in ALGORITHMS if name != MAJORITY])
def test_truth_discovery_learns_whom_to_trust(name):
    """Three careful sources, then a question on which two of them face three that have always been wrong."""
    truth = {str(item): "right" for item in range(30)} | {"hard": "right"}
    claims = [Claim(str(i), f"good{n}", "right", Kind.DERIVED) for i in range(30) for n in range(3)]
    claims += [Claim(str(i), f"bad{n}", f"wrong{n}", Kind.DERIVED) for i in range(30) for n in range(3)]
    claims += [Claim("hard", f"good{n}", "right", Kind.DERIVED) for n in range(2)]
    claims += [Claim("hard", f"bad{n}", "wrong", Kind.DERIVED) for n in range(3)]
    scores = discover(Dataset("trust", "", claims, truth), Attack())
    assert (scores[name], scores[MAJORITY]) == (1, 30 / 31)


def test_enough_sybils_break_truth_discovery_and_not_the_lattice(crowd):
    assert all(score < 0.1 for score in discover(crowd, Attack(20, sybil=True)).values())
    few, many = (lattice_survivors(build_trace(crowd, Attack(size, sybil=True))) for size in (1, 20))
    assert crowd.precision(few) == crowd.precision(many) > 0.7


def test_the_collapse_point_is_the_first_below_half():
    assert collapse_point([0.8, 0.7, 0.4, 0.39, 0]) == 3
    assert collapse_point([0.8, 0.7]) is None


@pytest.mark.parametrize(("key", "sybil"), published.PRECISION)
def test_truth_discovery_gives_the_papers_rows(real, key, sybil):
    for name in ALGORITHMS.keys() - {MAJORITY}:
        papers = published.PRECISION[key, sybil][name]
        ours = {size: discover(real(key), Attack(size, sybil))[name] for size in papers}
        assert ours == pytest.approx(papers, abs=0.01), name


@pytest.mark.parametrize(
    ("key", "tiers", "first_confidence", "precision", "expected", "h_top"),
    [
        ("bookauthor", [1414, 958, 489], 0.220959, 0.630, 0.588, 4),
        ("zheng_sentiment", [2940, 1200, 15860], 0.236073, 0.927, 0.916, 14),
    ],
)
def test_the_papers_traces(real, key, tiers, first_confidence, precision, expected, h_top):
    dataset = real(key)
    kinds = Counter(claim.kind for claim in dataset.claims)
    assert [kinds[Kind.MEASURED], kinds[Kind.INFERRED], kinds[Kind.DERIVED]] == tiers
    assert build_trace(dataset, Attack())[0].confidence == first_confidence
    assert seeds.precision_with(dataset, dataset.seed) == precision
    assert round(expected_precision(dataset), 3) == expected
    assert median(honest_support(dataset)) == h_top


def test_markdown_keeps_text_as_text():
    table = Table("t", ["pg_mv"], [["a|b\n<script> _x_"]])
    assert to_markdown([Section("id", "s", tables=[table])]).splitlines()[-3:] == [
        "| pg_mv |",
        "| --- |",
        r"| a\|b \<script\> \_x\_ |",
    ]
