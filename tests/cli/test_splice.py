SCHEMA = """
    CREATE ROLE app LOGIN; CREATE TABLE entry (n int, note text); INSERT INTO entry VALUES (1, 'a');
    GRANT SELECT, INSERT ON entry TO app;"""
CONTRACT = (
    'format = 1\nsetup = ["schema.sql"]\n[actor.app]\n[promise.p]\nkind = "append-only"\ntable = "entry"\n'
)
DONOR = """
    CREATE TABLE t (a int, b text); CREATE DOMAIN pg_temp.d AS int; CREATE TYPE pg_temp.e AS ENUM ('x');
    INSERT INTO t VALUES (5, 'x'::pg_temp.e);"""


def test_a_folder_named_in_the_settings_is_spliced_by_the_workers_of_a_contract(kndb):
    (kndb.folder / "donors").mkdir()
    for name, text in {
        "schema.sql": SCHEMA,
        "contract.toml": CONTRACT,
        "donors/a.sql": DONOR,
        "pyproject.toml": '[tool.kndb-fuzz]\nsplice = ["donors"]\ncontract = "contract.toml"\nout = "out"',
    }.items():
        (kndb.folder / name).write_text(text)
    output = kndb("run", "--cases", 30, "--seed", 1, "--no-attacks", "--deep", expect=0)
    assert "Splicing 3 of 4 statements" in output
    assert kndb.read()["stats"]["succeeded_kinds"]["CreateEnumStmt"] > 0
