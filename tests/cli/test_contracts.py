"""Contracts from the command line and from pytest: the tutorial, and everything that a campaign can do."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
RUN = ("run", "--contract", "contract.toml", "--seed", 1, "--out", "out")


def copy(kndb, name, *files):
    for path in (EXAMPLES / name).iterdir():
        if path.name in files or not files:
            (shutil.copytree if path.is_dir() else shutil.copy)(path, kndb.folder / path.name)


def mend(kndb):
    path = kndb.folder / "contract.toml"
    path.write_text(path.read_text().replace('["schema.sql"]', '["schema.sql", "fix.sql"]'))


def test_from_a_schema_to_a_finding_to_its_fix(kndb):
    copy(kndb, "invoices", "schema.sql", "fix.sql")
    assert "kndb-fuzz run --contract contract.toml" in kndb("init", "schema.sql", expect=0)
    assert "is there already" in kndb("init", "schema.sql", expect=2)
    drafted = tomllib.loads((kndb.folder / "contract.toml").read_text())
    assert list(drafted["actor"]) == ["billing"]
    keeps, frozen, moves = drafted["promise"].values()
    assert (keeps["kind"], frozen["columns"]) == ("keeps-rows", ["customer", "purchase_order"])
    assert sorted(moves["allowed"]) == [["draft", "sent"], ["draft", "void"], ["sent", "paid"]]

    one = ("--invariants", "Invoice-Has-Frozen-Columns")
    assert "IS DISTINCT FROM" in kndb(*RUN, *one, "--cases", 6, "--jobs", 2, expect=1)
    results = kndb.read()
    finding = results["findings"][0]
    assert (finding["invariant"], finding["role"], finding["steps"]) == (
        "invoice-has-frozen-columns",
        "billing",
        1,
    )
    assert results["promises"] == {"invoice-has-frozen-columns": "escaped"}
    assert finding["remedy"] in (kndb.folder / "out/index.html").read_text()
    _, replay, path, *options = shlex.split(finding["evidence"]["replay"])
    assert "a frozen column changed" in kndb(replay, f"out/{path}", *options, expect=1)
    assert "UPDATE " in kndb("shell", *options, "--", "psql", "-X", "-f", f"out/{path}", expect=0)

    fuzz_only = (*RUN, *one, "--no-attacks", "--cases", 5, "--baseline", "out/results.json")
    kndb(*fuzz_only, "--resume", expect=0)
    assert kndb.read()["stats"]["cases"] == 11 and {f["status"] for f in kndb.read()["findings"]} == {"known"}
    kndb("promote", "out", finding["id"], "--corpus", "mine", expect=0)

    mend(kndb)
    assert "held" in kndb(*fuzz_only, "--corpus", "mine", expect=0)
    results = kndb.read()
    assert finding["id"] in [f["id"] for f in results["fixed"]]
    assert [(cell["family"], cell["verdict"]) for cell in results["matrix"]] == [("corpus", "blocked")]


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("workspaces", ["login = [\"SET app.team = 'red'\"]", "where = \"(team = 'red')\""]),
        ("audit-trail", ['log = "audit.trail"', "record.new_row::jsonb = to_jsonb(new)"]),
        ("retention", ['kind = "keeps-rows"', "off switch", '# trusted_settings = ["archive.job"]']),
    ],
)
def test_what_init_notices(kndb, name, wanted):
    kndb("init", EXAMPLES / name / "schema.sql", expect=0)
    text = (kndb.folder / "contract.toml").read_text()
    assert [part for part in wanted if part not in text] == []


def test_init_reads_a_policy_as_the_actor_would_and_takes_a_routine_for_the_way_in(kndb):
    (kndb.folder / "s.sql").write_text("""
        CREATE ROLE app; CREATE TABLE member (org int, who text); CREATE TABLE doc (org int);
        INSERT INTO member VALUES (1, 'app'), (2, 'bob'); INSERT INTO doc VALUES (1), (2);
        ALTER TABLE member ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON member USING (who = current_user);
        ALTER TABLE doc ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON doc USING (org IN (SELECT org FROM member));
        CREATE TABLE account (id int PRIMARY KEY, n int); INSERT INTO account VALUES (1, 1);
        CREATE FUNCTION pay() RETURNS void SECURITY DEFINER LANGUAGE sql AS 'UPDATE account SET n = n + 1';
        GRANT SELECT ON member, account TO app; GRANT ALL ON doc TO app""")
    kndb("init", "s.sql", expect=0)
    (kndb.folder / "own.sql").write_text("SELECT pay(); DELETE FROM doc")
    (kndb.folder / "all.sql").write_text("TRUNCATE doc")
    kndb("replay", "own.sql", "--contract", "contract.toml", expect=0)
    assert "doc-is-isolated" in kndb("replay", "all.sql", "--contract", "contract.toml", expect=1)


def test_a_schema_with_no_role_and_no_guard_still_gets_a_draft_that_runs(kndb):
    (kndb.folder / "s.sql").write_text(
        'CREATE TABLE "<b>Odd"" {x}" ("the id" serial PRIMARY KEY, "select" text);'
    )
    assert "contract-actor.sql makes one" in kndb("init", "s.sql", expect=0)
    kndb(*RUN, "--no-attacks", "--cases", 3, expect=1)
    assert "<b>Odd" not in (kndb.folder / "out/index.html").read_text()


def test_a_promise_that_no_write_reaches_is_inconclusive_and_what_was_not_tried_is_listed(kndb):
    spare = "".join(f"CREATE TABLE spare{n} (n int); GRANT ALL ON spare{n} TO app;" for n in range(20))
    (kndb.folder / "schema.sql").write_text(
        "CREATE ROLE app; CREATE TABLE open (n int); CREATE TABLE shut (n int); GRANT INSERT ON open TO "
        f"app; {spare}"
        "CREATE TABLE signed (n int, sum text); GRANT ALL ON signed TO app; REVOKE TRIGGER ON signed "
        "FROM app;"
        "CREATE FUNCTION no() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RAISE 'bad sum'; END$$;"
        "CREATE TRIGGER no BEFORE INSERT OR TRUNCATE ON signed EXECUTE FUNCTION no();"
        "CREATE TABLE mine AS SELECT 'app' AS owner; GRANT DELETE ON mine TO app;"
    )
    promises = "".join(
        f'[promise.{name}]\nkind = "append-only"\ntable = "{name}"\n' for name in ("open", "shut", "signed")
    )
    promises += (
        '[promise.mine]\nkind = "own-rows"\ntable = "mine"\nactor = "app"\nwhere = "owner = current_user"'
    )
    (kndb.folder / "contract.toml").write_text(f'format = 1\nsetup = ["schema.sql"]\n[actor.app]\n{promises}')
    output = kndb(*RUN, "--no-attacks", "--cases", 30, expect=3)
    assert "no write reached public.signed" in output and "needs a row of someone else's" in output
    results = kndb.read()
    assert results["promises"] == {
        "open": "held",
        "shut": "held",
        "signed": "inconclusive",
        "mine": "inconclusive",
    }
    assert results["uncovered"] == [f"spare{n}" for n in range(20)]
    assert "No promise covers 20 writable tables: spare0, " in output and "spare19" in output
    missed = results["sections"][1]["tables"][0]["rows"]
    assert ["app", "INSERT on public.open"] not in missed and any("spare" in use for _, use in missed)


def test_a_schema_of_ones_own_is_not_a_target_for_kndb(kndb):
    output = kndb("run", "--target-sql", EXAMPLES / "invoices/schema.sql", "--compare", "none", expect=2)
    assert "kndb-fuzz init" in output and not (kndb.folder / "kndb-out/run/results.json").exists()
    assert "Leave them out with --contract" in kndb(
        "run", "--contract", EXAMPLES / "wallet", "--target", "heap", expect=2
    )


def test_each_promise_is_a_pytest_test(kndb):
    copy(kndb, "audit-trail")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "contract.toml",
        "-rA",
        "--contract-args",
        "--cases 3 --seed 1",
    ]
    done = subprocess.run(command, cwd=kndb.folder, env=kndb.env, capture_output=True, text=True)
    assert re.findall(r"(?m)^(PASSED|FAILED) contract.toml::([\w-]+)", done.stdout) == [
        ("PASSED", "the-trail-is-kept"),
        ("FAILED", "the-trail-is-true"),
    ], done.stdout
    assert "CREATE TRIGGER" in done.stdout


def test_real_libraries_through_migrate(kndb):
    copy(kndb, "django")
    kndb(*RUN, "--invariants", "protect,history", "--cases", 0, expect=1)
    escaped = {cell["attack"] for cell in kndb.read()["matrix"] if cell["verdict"] == "escaped"}
    assert {"settings-protect-app", "shadowed-table-history-app", "borrowed-trigger-history-app"} <= escaped
    assert not {"update-protect-app", "delete-protect-app"} & escaped
