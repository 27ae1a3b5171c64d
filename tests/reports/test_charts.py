import math

import pytest

from kndb_harness.results import Plot, Series
from kndb_reports.charts import chart, discoveries


def plot(x, y):
    return Plot("title", "x", "y", [Series("series", x, y)])


def test_points_are_placed_between_round_ticks():
    drawn = chart(plot([0, 5, 10], [0.0, 0.5, 0.93]))
    assert drawn.y.ticks == pytest.approx([0, 0.2, 0.4, 0.6, 0.8, 1])
    assert drawn.lines[0].markers == [(0, 100), (50, 50), (100, 7)]


@pytest.mark.parametrize(
    ("x", "y"),
    [([3], [0]), ([1e18, 1e18], [-4, -2]), ([0.001, 0.002], [1e-9, 3e-9]), ([1, 2], [math.nan, 1e12])],
)
def test_flat_tiny_and_huge_series_stay_inside_the_frame(x, y):
    markers = chart(plot(x, y)).lines[0].markers
    assert markers
    assert all(0 <= position <= 100 for point in markers for position in point)


def test_a_plot_with_no_finite_point_is_not_drawn():
    assert chart(plot([1], [math.inf])) is None


def test_only_a_geometric_sweep_gets_a_log_axis():
    assert [x for x, _ in chart(plot([1, 10, 100], [1, 1, 1])).lines[0].markers] == [0, 50, 100]
    assert not chart(plot([1, 25, 50, 75, 100], [1] * 5)).x.logarithmic


def test_discoveries_count_up_and_run_to_the_end_of_the_campaign(nightly):
    nightly.findings.reverse()
    found = discoveries(nightly)
    assert found.x_label == "minutes of fuzzing"
    assert found.series[0].x == pytest.approx([0, 0.05, 0.2, 0.45, 0.8, 10])
    assert found.series[0].y == [0, 1, 2, 3, 4, 4]
