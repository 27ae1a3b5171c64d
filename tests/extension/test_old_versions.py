"""Databases and dumps that the libraries of versions 1.0 and 1.1 wrote."""

import io
import subprocess
import tarfile
from pathlib import Path

import pytest
from psycopg import errors

from kndb_harness.build import build_target
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.server import Server
from kndb_harness.sql.script import parse_script
from kndb_harness.targets import Target

RELEASES = {"1.0": "bba71e8", "1.1": "a12a57e"}
TABLES = ("fact", "parted", "epistemic.corrected_fact", "epistemic.source_registry")
RECORDS = "(SELECT audit_id, audit_time, original_row - 'doc' FROM epistemic.evicted_fact)"
RELATIONS = "SELECT DISTINCT relation::text FROM epistemic.evicted_fact ORDER BY 1"
EVICT = "INSERT INTO {} (entity_id, attribute, ep_confidence) VALUES (50, 'a', 0.1), (50, 'a', 0.2)"


only_from_1_0 = pytest.mark.parametrize("old_source", ["1.0"], indirect=True)


@pytest.fixture(params=RELEASES)
def old_source(request, tmp_path_factory):
    version, commit = request.param, RELEASES[request.param]
    archive = subprocess.run(
        ["git", "archive", commit, "extension"], cwd=Path(__file__).parents[2], capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"The source of {version} is commit {commit}, which this copy of the project lacks.")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
    return folder / "extension"


@pytest.fixture
def old(postgres, old_source, write_history, create_partitioned):
    """With history, a dropped table's records, and a record that 1.0 could not restore."""
    with Server(Target("external", extension_dir=old_source), postgres=postgres) as server:
        with server.connect() as admin:
            create_partitioned(admin, "parted")
            write_history(server)
            write_history(server, "parted")
            admin.execute(f"""
                SELECT epistemic.set_tie_break('parted', 'last_writer_wins');
                GRANT SELECT (audit_id) ON epistemic.evicted_fact TO kndb_operator;
                CREATE TABLE trial (LIKE fact INCLUDING DEFAULTS) USING epistemic; {EVICT.format("trial")};
                DROP TABLE trial; SET max_stack_depth = '7MB'
            """)
            admin.execute("""
                UPDATE epistemic.evicted_fact SET original_row = original_row ||
                    ('{"doc": ["]\\"", ' || repeat('[', 25000) || repeat(']', 25000) || ']}')::jsonb
                WHERE audit_id = 1
            """)
        yield server


def install_new_library(server):
    folder = build_target(Target("hardened"), server.postgres).folder
    server.cluster.stop()
    server.cluster.settings |= {
        "dynamic_library_path": f"{folder}:$libdir",
        "extension_control_path": f"{folder}:$system",
    }
    server.cluster.start()


def check_enforced(server, database="kndb"):
    with server.connect("kndb_sensor", database) as sensor, server.connect("kndb_owner", database) as owner:
        tie = "INSERT INTO {} (entity_id, attribute, valid_time) VALUES (1, 'a', '[2030-01-01,)')"
        with pytest.raises(errors.CheckViolation, match="NEW_LOSES"):
            sensor.execute(tie.format("fact"))
        with sensor.transaction(force_rollback=True):
            sensor.execute(tie.format("parted"))
        with pytest.raises(errors.InsufficientPrivilege):
            owner.execute("INSERT INTO fact (entity_id, attribute, ep_kind) VALUES (60, 'a', 'MEASURED')")
        with pytest.raises(errors.FeatureNotSupported):
            owner.execute("ALTER TABLE fact ALTER value TYPE text USING 'forged'")


def test_the_new_library_is_safe_on_an_old_database_and_the_update_loses_nothing(
    old, contents, column, problems, run
):
    with old.connect() as admin:
        before = contents(admin, *TABLES, RECORDS)
    install_new_library(old)
    check_enforced(old)
    with old.connect() as admin:
        assert contents(admin, *TABLES, RECORDS) == before
        with admin.transaction(force_rollback=True):
            admin.execute(f"{EVICT.format('fact')}; DROP TABLE parted")
            assert [name for name in column(admin, RELATIONS) if not name.isdigit()] == ["-", "fact"]

        admin.execute("ALTER EXTENSION epistemic UPDATE")

        assert column(admin, "SELECT extversion FROM pg_extension WHERE extname = 'epistemic'") == ["1.2"]
        assert contents(admin, *TABLES, RECORDS) == before
        assert column(admin, RELATIONS) == ["-", "fact", "parted_0", "parted_1"]
        assert problems(admin) == problems(admin, "parted") == []
        assert column(admin, "SELECT epistemic.erase('fact', 2, 'why')") == [4]
    check_enforced(old)

    # What was granted under 1.0 is still a grant, which a dump has to list.
    dump = run(old, "pg_dump", "--schema-only")
    for grant in (
        "measured_writer TO kndb_sensor",
        "source_registry TO registrar",
        "evicted_fact TO kndb_operator",
    ):
        assert grant in dump


def test_an_old_dump_restores_whole(old, contents, column, problems, run, tmp_path):
    run(old, "pg_dump", "--format=custom", "--file", tmp_path / "dump")
    install_new_library(old)
    run(old, "createdb", "restored")
    done = subprocess.run(
        ["pg_restore", "-1v", "-d", "restored", tmp_path / "dump"],
        env=old.environment(),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "nested too deeply" in done.stderr) == (0, True), done.stderr[-500:]
    with old.connect() as before, old.connect(database="restored") as after:
        assert contents(after, *TABLES, RECORDS) == contents(before, *TABLES, RECORDS)
        assert column(after, RELATIONS) == ["-", "fact", "parted_0", "parted_1"]
        assert problems(after) == problems(after, "parted") == []
    check_enforced(old, "restored")


@only_from_1_0
def test_the_update_takes_back_what_came_without_a_grant(old, column):
    with old.connect() as admin:
        admin.execute("CREATE ROLE installer SUPERUSER").execute("CREATE DATABASE fresh")
    with old.connect(database="fresh") as admin:
        admin.execute("""
            SET ROLE installer;
            ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO kndb_writer;
            ALTER DEFAULT PRIVILEGES GRANT ALL ON TYPES TO kndb_writer WITH GRANT OPTION;
            ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO kndb_writer;
            ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO kndb_writer;
            CREATE EXTENSION epistemic; SELECT epistemic.entitle('kndb_sensor', 'MEASURED');
            RESET ROLE; GRANT CREATE ON SCHEMA public TO kndb_writer; SET ROLE kndb_writer;
            GRANT USAGE ON DOMAIN epistemic.measured_writer TO kndb_operator;
            CREATE FUNCTION trap() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'ran'; END $$;
            CREATE TRIGGER trap AFTER UPDATE ON epistemic.evicted_fact EXECUTE FUNCTION trap();
            RESET ROLE; REASSIGN OWNED BY installer TO kndb_owner
        """)
    install_new_library(old)
    kind = "SELECT epistemic.writer_kind()::text"
    with old.connect("kndb_owner", "fresh") as owner:
        assert column(owner, kind) == ["INFERRED"]
        with pytest.raises(errors.InsufficientPrivilege):
            owner.execute("DELETE FROM epistemic.evicted_fact")

    warnings = []
    with old.connect(database="fresh") as admin:
        admin.add_notice_handler(lambda notice: warnings.append(notice.message_primary))
        with pytest.raises(errors.InsufficientPrivilege, match=r"trap.*no superuser owns"):
            admin.execute("ALTER EXTENSION epistemic UPDATE")
        admin.execute("DROP FUNCTION trap CASCADE; ALTER EXTENSION epistemic UPDATE")
    assert any(
        "rights on epistemic.evicted_fact may have come from default privileges" in text for text in warnings
    )
    for role, expected in [
        ("kndb_sensor", "MEASURED"),
        ("kndb_writer", "INFERRED"),
        ("kndb_owner", "INFERRED"),
        ("kndb_operator", "INFERRED"),
    ]:
        with old.connect(role, "fresh") as session:
            assert column(session, kind) == [expected]
            for sql in (
                "SELECT epistemic.entitle('kndb_writer', 'MEASURED')",
                "DROP EXTENSION epistemic",
                "TRUNCATE epistemic.evicted_fact",
                "SELECT setval('epistemic.evicted_fact_audit_id_seq', 1)",
            ):
                with pytest.raises(errors.InsufficientPrivilege):
                    session.execute(sql)


@pytest.mark.parametrize("old_source", ["1.1"], indirect=True)
def test_what_the_update_to_1_1_gave_to_a_superuser_stops_the_next(postgres, old_source, column):
    with Server(Target("external", extension_dir=old_source), postgres=postgres) as server:
        with server.connect() as admin:
            admin.execute("""
                DROP EXTENSION epistemic CASCADE; CREATE ROLE installer SUPERUSER; SET ROLE installer;
                CREATE EXTENSION epistemic VERSION '1.0'; RESET ROLE; ALTER ROLE installer NOSUPERUSER;
                GRANT CREATE ON SCHEMA public TO installer; SET ROLE installer;
                CREATE FUNCTION who() RETURNS name SECURITY DEFINER RETURN current_user;
                ALTER EXTENSION epistemic ADD FUNCTION who; RESET ROLE; ALTER EXTENSION epistemic UPDATE
            """)
            assert column(admin, "SELECT who()") == ["postgres"]
        install_new_library(server)
        with server.connect() as admin:
            with pytest.raises(errors.InsufficientPrivilege, match=r"who\(\) is a member"):
                admin.execute("ALTER EXTENSION epistemic UPDATE")
            admin.execute("ALTER EXTENSION epistemic DROP FUNCTION who; DROP FUNCTION who")
            admin.execute("ALTER EXTENSION epistemic UPDATE")


OLD_FAULTS = {
    "a subscriber has stopped": """
        SET SESSION AUTHORIZATION kndb_owner;
        ALTER TABLE fact ADD PRIMARY KEY (entity_id, attribute, sys_time);
        SELECT 'kndb-fuzz: subscriber';
        INSERT INTO fact (entity_id, attribute, ep_confidence) VALUES (1, 'a', 0.1), (1, 'a', 0.2);
    """,
    "a subscriber has not what was committed": """
        SET SESSION AUTHORIZATION kndb_writer;
        SELECT 'kndb-fuzz: subscriber';
        BEGIN;
        INSERT INTO fact (entity_id, attribute, valid_time, ep_confidence)
        VALUES (1, 'a', '[2000-01-01,2010-01-01)', 0.2), (1, 'a', '[1999-01-01,2001-01-01)', 0.3);
        INSERT INTO fact (entity_id, attribute, valid_time, ep_confidence)
        VALUES (1, 'a', '[2020-01-01,)', 0.2);
        -- session: other
        INSERT INTO fact (entity_id, attribute, valid_time, ep_confidence)
        VALUES (1, 'a', '[2005-01-01,2006-01-01)', 0.1);
        -- session: main
        COMMIT;
    """,
    "an old snapshot has two conflicting live rows": """
        SET SESSION AUTHORIZATION kndb_writer;
        BEGIN ISOLATION LEVEL REPEATABLE READ;
        SELECT 1;
        SET SESSION AUTHORIZATION kndb_owner;
        BEGIN;
        TRUNCATE fact;
        COPY fact (entity_id, attribute, ep_confidence) FROM STDIN (FREEZE, FORMAT csv);
1,a,0.1
1,a,0.2
\\.
        COMMIT;
        SET SESSION AUTHORIZATION kndb_writer;
        SELECT 'kndb-fuzz: inspect';
    """,
}


@only_from_1_0
def test_the_oracle_sees_the_faults_of_its_subscribers_and_old_snapshots(postgres, old_source):
    target = Target("external", extension_dir=old_source)
    with Server(target, postgres=postgres, settings=SCRIPT_SETTINGS) as server, Runner(server) as runner:
        found = [server.judge(runner.run(parse_script(text))) for text in OLD_FAULTS.values()]
    assert [[violation.symptom for violation in each] for each in found] == [[name] for name in OLD_FAULTS]
