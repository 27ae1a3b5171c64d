"""A folder of any SQL is read tolerantly, vetted, and turned on the subject."""

import pickle
import random

import pytest

from kndb_fuzz.generator.sampler import Sampler
from kndb_fuzz.splicing import vetting
from kndb_fuzz.splicing.reading import read_folders
from kndb_fuzz.splicing.splices import TIME_LIMIT, splices
from kndb_harness.errors import InputError
from kndb_harness.running.runner import Runner
from kndb_subjects.kndb.roles import ATTACKERS, OWNER
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import Target
from kndb_subjects.kndb.world import WORLD

SHELVES = """\\set VERBOSITY terse
CREATE TABLE genre (code int PRIMARY KEY);
INSERT INTO genre VALUES (41), (42);
CREATE TABLE book (code int, title text);
CREATE FUNCTION shout() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN NEW.title := upper(NEW.title); RETURN NEW; END $$;
CREATE TRIGGER loud BEFORE INSERT ON book FOR EACH ROW EXECUTE FUNCTION shout();
INSERT INTO book VALUES (7, 'caf\u00e9');
INSERT INTO book (code) SELECT code FROM genre;
DO $$BEGIN INSERT INTO book VALUES (8, 'it; is'); END$$;
COPY book FROM stdin;
9\tit's; data
\\.
SELEKT 1;
CREATE FUNCTION titles() RETURNS bigint BEGIN ATOMIC SELECT 1; SELECT count(title) FROM book; END;
SELECT titles() \\gset
COPY book TO 'books.txt';
DROP TABLE book;
"""


def folder_with(path, text, encoding="utf-8"):
    (path / "a.sql").write_bytes(text.encode(encoding))
    return [path]


def drawn(passages, count, roles=ATTACKERS):
    sampler, rng, strategy = Sampler(), random.Random(1), splices(WORLD, passages.unpacked(), roles=roles)
    return [sampler.draw(strategy, rng) for _ in range(count)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_it_says_what_was_kept_and_why_the_rest_was_not(tmp_path, encoding):
    reading = read_folders(folder_with(tmp_path, SHELVES.replace("\n", "\r\n"), encoding))
    assert (reading.kept, reading.dropped) == (
        12,
        {"a psql command": 2, vetting.UNPARSED: 1, vetting.OUTWARD: 1},
    )
    assert reading.summary().startswith("Splicing 12 of 16 statements from 1 file.")


def test_an_unknown_encoding_costs_only_its_statement_and_a_binary_file_only_itself(tmp_path):
    (tmp_path / "b.sql").write_bytes(b"PGDMP\1\0\0\0")
    reading = read_folders(folder_with(tmp_path, SHELVES, "cp1252"))
    assert reading.kept == 11 and reading.dropped["has a byte that is not UTF-8"] == 1
    assert "b.sql, line 1: holds a NUL" in reading.summary()


def test_a_folder_with_nothing_to_splice_is_an_error(tmp_path):
    with pytest.raises(InputError, match="no such folder"):
        read_folders([tmp_path / "absent"])
    with pytest.raises(InputError, match=r"no \.sql file"):
        read_folders([tmp_path])
    with pytest.raises(InputError, match="1 dropped: not valid SQL"):
        read_folders(folder_with(tmp_path, "SELEKT 1"))


#: These are only parsed. None is sent to a server.
REFUSED = {
    vetting.OUTWARD: (
        "COPY t FROM PROGRAM 'p'",
        "COPY t TO /**/ U&'f'",
        "SELECT pg_read_file('f')",
        "CREATE FUNCTION f() RETURNS int LANGUAGE c AS 'library'",
        "CREATE FUNCTION f(text) RETURNS text LANGUAGE internal AS 'textin'",
        "DO LANGUAGE plperlu 'p'",
        "DO $$BEGIN COPY t TO /**/ 'f'; END$$",
    ),
    vetting.OTHER_KIND: (
        "ALTER ROLE CURRENT_USER SET work_mem = 100",
        "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC",
        "PREPARE TRANSACTION 'g'",
        "DROP SCHEMA public CASCADE",
        "GRANT ALL ON DATABASE d TO PUBLIC",
        "DO $$BEGIN IF true THEN CREATE EXTENSION e; END IF; END$$",
        "CREATE FUNCTION f() RETURNS void LANGUAGE sql AS 'SELECT 1; DISCARD ALL'",
    ),
    vetting.OTHER_SETTING: (
        "RESET ALL",
        "SET SESSION AUTHORIZATION postgres",
        "SET statement_timeout = 0",
        "CREATE FUNCTION f() RETURNS int SET standard_conforming_strings = off RETURN 1",
    ),
    vetting.OTHER_FUNCTION: (
        "SELECT unheard_of(1)",
        "CALL unheard_of()",
        "SELECT ('f'::text).pg_read_file",
        r'SELECT (1).U&"\0070g_cancel_backend"',
        "CREATE FUNCTION query_to_xml() RETURNS int RETURN 1",
        "DO $$DECLARE n int := unheard_of(); BEGIN END$$",
        "DO $$DECLARE n int; BEGIN n := unheard_of(); END$$",
        "DO $$BEGIN RAISE NOTICE '%', unheard_of(); EXCEPTION WHEN OTHERS THEN NULL; END$$",
        "DO $$BEGIN NULL; EXCEPTION WHEN OTHERS THEN PERFORM unheard_of(); END$$",
        "DO $$DECLARE c CURSOR FOR SELECT unheard_of(); BEGIN OPEN c; END$$",
    ),
    vetting.HIDDEN_CODE: ("DO $$BEGIN EXECUTE 'SELECT ' || 1; END$$", "DO 'not code'"),
    vetting.UNBOUNDED: (
        "SELECT pg_sleep(100)",
        "SELECT generate_series(1, 1000000000)",
        "SELECT repeat('x', n) FROM t",
        "WITH RECURSIVE r AS (SELECT 1 UNION ALL TABLE r) TABLE r",
        "DO $$BEGIN LOOP END LOOP; END$$",
        "DO $$BEGIN FOR i IN 1..1000000 LOOP END LOOP; END$$",
        "DO $$BEGIN NULL; EXCEPTION WHEN query_canceled THEN NULL; END$$",
    ),
}


def test_only_what_is_allowed_passes():
    expected = {sql: why for why, statements in REFUSED.items() for sql in statements}
    assert {sql: vetting.objection(sql) for sql in expected} == expected


def test_a_table_that_no_file_defines_is_spliced_too(tmp_path):
    passages = read_folders(folder_with(tmp_path, "UPDATE log SET note = note || '!' WHERE n > 3")).passages
    assert any("UPDATE fact SET" in step.sql and "'!'" in step.sql for step in drawn(passages, 1)[0])


def test_a_worker_with_only_the_subject_draws_the_same_scripts(tmp_path):
    subject = Subject(Target("heap"), passages=read_folders(folder_with(tmp_path, SHELVES)).passages)
    sent = pickle.loads(pickle.dumps(subject))
    assert sent == subject and drawn(sent.passages, 5) == drawn(subject.passages, 5)


def test_a_passage_runs_on_the_subject_with_its_helpers_and_under_a_time_limit(tmp_path):
    passages = read_folders(folder_with(tmp_path, SHELVES)).passages
    succeeded = []
    with Server(Target("hardened")) as server, Runner(server) as runner:
        for script in drawn(passages, 12, [OWNER]):
            limited = {step.connection for step in script if step.sql == TIME_LIMIT}
            assert limited == {step.connection for step in script}
            assert not any("DROP TABLE fact" in step.sql for step in script)
            history = runner.run(script, quick=True)
            assert server.judge(history) == []
            succeeded += (event.step.sql for event in history.events if event.ok)
    for words in (
        ("CREATE TRIGGER loud", "ON fact"),
        ("CREATE FUNCTION shout", "NEW.attribute"),
        ("INSERT INTO fact", "(7, 'caf\u00e9'"),
        ("INSERT INTO fact", "FROM genre"),
        ("DO", "INSERT INTO fact (entity_id"),
    ):
        assert any(all(word in sql for word in words) for sql in succeeded), words
