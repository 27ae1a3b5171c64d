"""Drawing early changes no script."""

import pytest

from kndb_fuzz.searching.lookahead import Lookahead
from kndb_harness.sql.script import Step

SCRIPTS = [(Step("main", "someone", f"SELECT {n}"),) for n in range(5)]


@pytest.mark.parametrize("depth", [0, 2, 9])
def test_it_prepares_no_more_than_its_depth_and_keeps_the_order(depth):
    ahead = Lookahead(iter(SCRIPTS), depth)
    first = next(ahead)
    assert sum(ahead.prepare() for _ in range(9)) == min(depth, 4)
    assert [first, *ahead] == SCRIPTS
