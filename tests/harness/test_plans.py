"""Each reading is made by the plan that it is named for."""

import contextlib
import shutil

import pytest

from kndb_harness.errors import SetupError
from kndb_harness.files.paths import bundled
from kndb_harness.running.runner import Runner
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import Step
from kndb_harness.watching import plans
from kndb_harness.watching.queries import rows_of
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target

FILL = """INSERT INTO fact (entity_id, attribute, value, sources, ep_kind, ep_confidence)
          SELECT n, 'a', 'x', '{s1}', 'INFERRED', 0.5 FROM generate_series(1, 3) n"""
SIGNS = {
    plans.SEQUENTIAL: "Seq Scan",
    "an index scan": "Index Scan using",
    plans.INDEX_ONLY: "Index Only Scan",
    "a bitmap scan": "Bitmap Heap Scan",
    plans.PARALLEL: "Parallel Seq Scan",
}
SHORT_SCAN = """
static Size
one_page_short(Relation rel, ParallelTableScanDesc scan)
{
	Size		size = heap_am->parallelscan_initialize(rel, scan);
	ParallelBlockTableScanDesc blocks = (ParallelBlockTableScanDesc) scan;

	blocks->phs_nblocks -= blocks->phs_nblocks > 0;
	return size;
}

void
install_callbacks(void)"""


@pytest.fixture
def server():
    with Server(Target("hardened")) as server:
        with server.connect("kndb_owner") as owner:
            owner.execute(FILL)
            owner.execute("CREATE INDEX ON fact (value)")
        yield server


@pytest.fixture
def explained(server, monkeypatch):
    """By plan, what EXPLAIN ANALYZE says of its query."""
    found, ask = {}, plans._ask

    def asking(connection, table, conditions, plan):
        def explaining(connection, sql):
            found[plan] = "\n".join(line for (line,) in rows_of(connection, f"EXPLAIN ANALYZE {sql}"))
            return rows_of(connection, sql)

        monkeypatch.setattr(plans, "rows_of", explaining)
        return ask(connection, table, conditions, plan)

    def read(*, inside):
        with server.reader() as reader, reader.transaction() if inside else contextlib.nullcontext():
            plans.read_by_every_plan(reader, "public.fact")
        return found

    monkeypatch.setattr(plans, "_ask", asking)
    return read


@pytest.mark.parametrize("inside", [False, True])
def test_each_plan_is_the_one_that_runs(explained, inside):
    found = explained(inside=inside)
    assert {plan: sign in found[plan] for plan, sign in SIGNS.items()} == dict.fromkeys(SIGNS, True)
    assert f"Workers Launched: {int(inside)}" in found[plans.PARALLEL]
    assert "Index" not in found[plans.SEQUENTIAL] and "Gather" not in found[plans.SEQUENTIAL]


def test_even_a_table_that_is_known_to_be_small_is_read_in_parallel(server, explained):
    with server.connect() as admin:
        admin.execute("VACUUM ANALYZE fact")
    assert "Workers Launched: 1" in explained(inside=True)[plans.PARALLEL]
    assert SIGNS[plans.PARALLEL] in explained(inside=False)[plans.PARALLEL]


def test_rows_that_only_a_worker_misses_show_in_the_parallel_scan(server):
    with server.connect() as admin:
        admin.execute("""
            CREATE TABLE shy AS SELECT generate_series(1, 3) AS n;
            CREATE FUNCTION is_leader() RETURNS bool PARALLEL SAFE LANGUAGE plpgsql
                AS 'BEGIN RETURN pg_backend_pid() = current_setting(''shy.leader'')::int; END';
            ALTER TABLE shy ENABLE ROW LEVEL SECURITY;
            CREATE POLICY shy ON shy USING (n = 1 OR is_leader());
            GRANT SELECT ON shy TO kndb_writer""")
    with server.connect("kndb_writer") as writer, writer.transaction():
        writer.execute("SELECT set_config('shy.leader', pg_backend_pid()::text, false)")
        (reading,) = plans.read_by_every_plan(writer, "public.shy")
    assert [plan for plan, answer in reading.answers.items() if not answer.startswith("3")] == [
        plans.PARALLEL
    ]


def test_a_parallel_scan_that_drops_a_page_escapes_outside_a_transaction(tmp_path):
    source = shutil.copytree(bundled("extension"), tmp_path / "extension")
    handler, copying = source / "common" / "handler.c", "epistemic_am = *heap_am;"
    text = handler.read_text().replace("\nvoid\ninstall_callbacks(void)", SHORT_SCAN)
    handler.write_text(
        text.replace(copying, f"{copying} epistemic_am.parallelscan_initialize = one_page_short;")
    )
    with Server(Target("external", extension_dir=source)) as server, Runner(server) as runner:
        history = runner.run([Step("main", "kndb_writer", sql) for sql in (FILL, Incident.INSPECT.sql)])
        assert [(found.invariant, found.symptom) for found in server.judge(history)] == [
            ("reads", "a parallel scan gives other rows")
        ]


def test_a_setting_that_the_server_lacks_is_an_error_and_no_empty_answer(server, monkeypatch):
    monkeypatch.setitem(plans.PLANS, plans.SEQUENTIAL, {"enable_guessing": "off"})
    with server.reader() as reader, pytest.raises(SetupError, match="enable_guessing"):
        plans.read_by_every_plan(reader, "public.fact")
