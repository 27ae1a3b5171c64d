"""Script files as people save them, and as they get them wrong."""

import codecs

import pytest

from kndb_harness.errors import InputError
from kndb_harness.script import Step, format_script, load_script, parse_script

SCRIPT = (
    Step("main", "kndb_sensor", "INSERT INTO fact (value) VALUES ('caf\u00e9; -- \\ it''s')"),
    Step("b", "kndb_writer", "COPY fact (value) FROM STDIN", "it's; \\N\n/*\n"),
    Step("b", "kndb_writer", "COPY fact FROM STDIN (FORMAT binary)", b"\0\xff" * 70),
    Step("main", "kndb_owner", "DO $x$ BEGIN PERFORM ';'; END $x$"),
    Step("main", "kndb_owner", "SET ROLE kndb_sensor"),
    Step("main", "kndb_owner", "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; SELECT 2; END"),
)
TEXT = format_script(SCRIPT, ["a value\nDROP TABLE fact;", "session: c"])
SAVED = {
    "plain": TEXT.encode(),
    "bom": codecs.BOM_UTF8 + TEXT.encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "utf-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "no final semicolon": TEXT.rstrip(";\n").encode(),
    "other case": TEXT.replace("SET SESSION AUTHORIZATION kndb_w", "set session authorization KNDB_W")
    .replace("session: b", "SESSION: B")
    .encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_steps(form, tmp_path):
    (tmp_path / "s.sql").write_bytes(SAVED[form])
    assert load_script(tmp_path / "s.sql") == SCRIPT


def test_a_file_typed_for_psql_picks_roles_with_set_role():
    script = parse_script(
        "\\set ON_ERROR_STOP on\nSELECT 1; SET ROLE kndb_owner; SELECT 2; RESET ROLE; SELECT 3"
    )
    assert [step.role for step in script] == ["kndb_writer", "kndb_owner", "postgres"]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"SELECT 1;\n\nINSRT INTO fact;", r"s\.sql, line 3: syntax error"),
        (b"SELECT 1;\nSELECT 'open;", "line 2: unterminated"),
        (b"SELECT 1;\n/* open", "line 2: this comment is never closed"),
        (b"\nSELECT 'caf\xe9';", "line 2: byte 0xe9 is not UTF-8"),
        (b"SELECT 1;\n\0\0\0", "line 2: holds a NUL"),
        (b"\nCOPY fact FROM stdin;\n1\n", "line 2: the COPY data does not end"),
        (b"\nSET SESSION AUTHORIZATION bob;", "line 2: unknown role 'bob'"),
        (b"\\! rm x\n", r"line 1: the psql command \\! is not SQL"),
        (b"-- nothing\n", "no statement"),
        (b"-- kndb-fuzz script, format 99\nSELECT 1", "format 99 is newer"),
        (b"SELECT " + b"(" * 5000 + b"1" + b")" * 5000, "nest more than 100 deep"),
        (b"SELECT " + b"1+" * 200 + b"1", "nests more than 400 deep"),
        (b"SELECT " + b"1+" * 100_000 + b"1", "line 1: stack depth"),
        (b"SELECT 1;" * 10_001, "more than 10000 statements"),
        (b" " * (3 << 20), "larger than the limit of 2 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_cause(content, complaint, tmp_path):
    (tmp_path / "s.sql").write_bytes(content)
    with pytest.raises(InputError, match=complaint):
        load_script(tmp_path / "s.sql")
