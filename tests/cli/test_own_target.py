"""Someone else's enforcer, as an extension's source or as SQL."""

import shutil
from pathlib import Path

import pytest

from kndb_harness.files.paths import bundled
from kndb_subjects.kndb.fixture import COLUMNS_SQL

EXAMPLE = Path(__file__).parents[2] / "examples/append_only.sql"
ALONE = ("run", "--compare", "none", "--seed", 1, "--out", "out", "--no-corpus")


def test_the_worked_example(kndb):
    claim = (*ALONE, "--no-attacks", "--target-sql", EXAMPLE, "--invariants", "immutable")
    kndb(*claim, "--as", "writer", "--cases", 30, expect=0)
    kndb(*claim, "--as", "operator", "--cases", 60, expect=1)
    assert [f["cause"] for f in kndb.read()["findings"]] == ["immutable |  | SET session_replication_role"]


def test_an_enforcer_with_its_own_schema_and_habits(kndb):
    """Look-ups as the caller, and no INFERRED row without a source."""
    (kndb.folder / "own.sql").write_text(f"""
        CREATE SCHEMA IF NOT EXISTS epistemic;
        CREATE TYPE epistemic.epistemic_kind AS ENUM ('MEASURED', 'DERIVED', 'INFERRED');
        CREATE TABLE epistemic.source_registry (source_id text PRIMARY KEY, source_type text);
        CREATE TABLE epistemic.slot_kind (attribute text, required_kind epistemic.epistemic_kind);
        CREATE TABLE epistemic.evicted_fact (
            audit_id serial, reason text, original_kind "char", original_row jsonb);
        CREATE TABLE fact ({COLUMNS_SQL});
        CREATE FUNCTION epistemic.vet() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            PERFORM FROM epistemic.source_registry;
            IF NEW.ep_kind::text = 'INFERRED' AND NEW.sources IS NULL THEN RAISE check_violation; END IF;
            RETURN NEW;
        END $$;
        CREATE TRIGGER vet BEFORE INSERT ON fact FOR EACH ROW EXECUTE FUNCTION epistemic.vet()""")
    (kndb.folder / "s.sql").write_text(
        "INSERT INTO fact (entity_id, attribute, ep_kind, ep_confidence) VALUES (1, 'a', 'INFERRED', 0.5)"
    )
    assert "blocked on external" in kndb("replay", "s.sql", "--target-sql", "own.sql", expect=0)
    kndb(
        *ALONE, "--no-attacks", "--target-sql", "own.sql", "--invariants", "one-live", "--cases", 2, expect=1
    )


def foreign_checkout(folder):
    """Our paper build as a stranger's: nested, stale, bound to $libdir, and installable only on macOS."""
    source = folder / "their repo" / "contrib" / "epistemic"
    shutil.copytree(bundled("extension"), source)
    makefile, control = source / "Makefile", source / "epistemic.control"
    makefile.write_text(
        f"override TARGET = paper\n{makefile.read_text()}\ninstall: sign\nsign:\n\tcodesign -s - x.dylib\n"
    )
    control.write_text(control.read_text().replace("module_pathname = '", "module_pathname = '$libdir/"))
    (source / "epistemic.so").write_text("built for another machine")
    return source


def test_a_foreign_extension_is_built_in_a_copy_and_judged_from_outside(kndb):
    source = foreign_checkout(kndb.folder)
    before = {path: path.read_bytes() for path in source.rglob("*") if path.is_file()}
    kndb(
        *ALONE,
        "--extension-dir",
        "their repo",
        "--as",
        "writer",
        "--invariants",
        "immutable",
        "--cases",
        5,
        expect=1,
    )
    results = kndb.read()
    assert {cell["verdict"] for cell in results["matrix"]} == {"blocked", "escaped", "not-applicable"}
    assert (
        results["findings"] and results["stats"]["callbacks"] == {} and results["targets"][0]["guards"] == []
    )
    assert {path: path.read_bytes() for path in source.rglob("*") if path.is_file()} == before


def test_a_failed_build_shows_the_compilers_complaint(kndb):
    source = foreign_checkout(kndb.folder)
    (source / "epistemic.c").write_text("int broken = ;\n")
    output = kndb(*ALONE, "--extension-dir", source, expect=2)
    assert "epistemic.c:1" in output and len(output.splitlines()) < 12


@pytest.mark.parametrize(
    ("sql", "complaint"),
    [
        (
            "SELECT 1;\nCREATE TRIGGER t BEFORE INSERT ON fact EXECUTE FUNCTION nope()",
            "e.sql, line 2: function nope()",
        ),
        (
            "ALTER TABLE fact DROP sources; ALTER TABLE epistemic.evicted_fact RENAME TO log",
            "public.fact.sources, the table epistemic.ev",
        ),
        (
            "ALTER TABLE fact ADD CHECK (ep_kind <> 'MEASURED')",
            "refuses an honest write (kndb_sensor inserts a MEASURED",
        ),
        ("CREATE RULE r AS ON INSERT TO fact DO INSTEAD NOTHING", "the row is not in fact"),
    ],
)
def test_the_preflight_says_what_is_wrong(kndb, sql, complaint):
    (kndb.folder / "e.sql").write_text(sql, encoding="utf-16")
    assert complaint in kndb(*ALONE, "--target-sql", "e.sql", expect=2)
