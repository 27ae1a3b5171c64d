from pathlib import Path

from kndb_bench.ablation import ARMS, Attempt, tables_of
from kndb_cli.bench_search import ablation
from kndb_subjects.kndb.benchmark.sections import Bench


def test_every_arm_kills_an_easy_hole():
    arms = list(ARMS)
    bench = Bench([1], 60, 1, (), (), None, lambda *_: None)
    costs, _ = ablation(bench, [Path(__file__).with_name("holes") / "unguarded.txt"], arms).tables
    assert [row[:2] for row in costs.rows] == [[arm, "1 of 1"] for arm in arms]


def test_a_trial_with_no_kill_still_costs():
    costs, each = tables_of([Attempt("x", "none", True, 2, 100), Attempt("x", "none", False, 10, 900)])
    assert costs.rows == [["none", "1 of 2", "12.0", "2.2 to 474.0", "1,000"]]
    assert each.rows == [["x", "2.0, >10.0"]]
