"""The benchmark of planted bugs finds an easy one, and says why it cannot use a patch."""

import pytest

from kndb_harness.errors import InputError
from kndb_subjects.kndb.benchmark.planted import planted_section
from kndb_subjects.kndb.benchmark.sections import Bench

BENCH = Bench([1], 60, 1, (), (), None, lambda *_: None)
TIES_WIN = """A tie goes to the later writer.

--- a/common/lattice.c
+++ b/common/lattice.c
@@ -1 +1 @@
-	return last_writer_wins || challenger_wins_tie(challenger, incumbent, incumbent_xmin);
+	return true;
"""


def test_an_easy_bug_is_found(tmp_path):
    (patch := tmp_path / "ties.patch").write_text(TIES_WIN)
    summary, _ = planted_section(BENCH, [patch]).tables
    assert summary.rows[1] == ["found", "1 (100%)", "75%: met"]


def test_a_patch_that_does_not_apply_is_named(tmp_path):
    (patch := tmp_path / "stale.patch").write_text(TIES_WIN.replace("last_writer_wins ||", "gone ||"))
    with pytest.raises(InputError, match=r"stale\.patch: does not apply"):
        planted_section(BENCH, [patch])
