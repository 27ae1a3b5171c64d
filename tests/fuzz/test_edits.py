"""The mechanical changes behind the mutation score."""

from kndb_harness.files.paths import bundled
from kndb_subjects.kndb.benchmark.edits import all_edits, edits_in

SOURCE = """#define BELOW(a) (a < 1)
/* if a < b */
void
f(int a)
{
\tAssert(p->ready);
\tif (a < 3 && p->b == a + 1)
\t\tgive_up("a < b;",
\t\t\t\t'>');
}
"""


def test_only_code_is_changed(tmp_path):
    edits = list(edits_in("f.c", SOURCE))
    changes = ["< becomes <=", "&& becomes ||", "== becomes !=", "without + 1"]
    assert list(map(str, edits)) == [*(f"f.c:7: {change}" for change in changes), "f.c:8: without give_up"]
    (tmp_path / "f.c").write_text(SOURCE)
    edits[-1].apply(tmp_path)
    assert (tmp_path / "f.c").read_text().endswith("a + 1)\n\t\t(void) 0;\n}\n")


def test_changes_come_from_what_hardened_compiles():
    folders = {edit.file.partition("/")[0] for edit in all_edits(bundled("extension"))}
    assert folders == {"hardened", "common"}
