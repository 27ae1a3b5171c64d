"""Each exclusion from the generator is tried on the server, and so is what was once excluded wrongly."""

import dataclasses
import random

import psycopg
import pytest

from kndb_fuzz.generator import actions, scripts
from kndb_fuzz.generator.case import Client
from kndb_fuzz.generator.rare_objects import rare_object
from kndb_fuzz.generator.sampler import Sampler
from kndb_fuzz.generator.surface import EXCLUDED, INTERNAL, REFUSED
from kndb_harness.running.runner import Runner
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb.roles import ATTACKERS, OWNER, WRITER
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target
from kndb_subjects.kndb.world import WORLD

#: The wrapper has no handler and the subscription never connects, so none of these leads anywhere.
SCENE = """
    CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w;
    CREATE USER MAPPING FOR PUBLIC SERVER s; CREATE FOREIGN TABLE far (a int) SERVER s;
    CREATE FUNCTION hook() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
    CREATE EVENT TRIGGER e ON sql_drop EXECUTE FUNCTION hook();
    CREATE SUBSCRIPTION sub CONNECTION '' PUBLICATION p WITH (connect = false, slot_name = NONE);
"""
SAMPLES = (
    "ALTER EVENT TRIGGER e DISABLE",
    "ALTER FOREIGN DATA WRAPPER w NO VALIDATOR",
    "ALTER OPERATOR FAMILY integer_ops USING btree ADD OPERATOR 1 < (text, text)",
    "ALTER SYSTEM SET session_replication_role = replica",
    "ALTER TYPE epistemic.epistemic_kind SET (STORAGE = plain)",
    "CREATE ACCESS METHOD m TYPE TABLE HANDLER heap_tableam_handler",
    "CREATE EVENT TRIGGER e2 ON sql_drop EXECUTE FUNCTION hook()",
    "CREATE FOREIGN DATA WRAPPER w2",
    "CREATE OPERATOR CLASS c FOR TYPE int USING btree AS OPERATOR 1 <",
    "CREATE OPERATOR FAMILY f USING btree",
    "CREATE TRUSTED LANGUAGE l HANDLER plpgsql_call_handler",
    "CREATE TRANSFORM FOR fact LANGUAGE sql (FROM SQL WITH FUNCTION time_support(internal))",
    "ALTER DATABASE kndb REFRESH COLLATION VERSION",
    "ALTER DATABASE kndb SET search_path = public",
    "ALTER DATABASE kndb CONNECTION LIMIT 50",
    "CHECKPOINT",
    "CREATE ROLE r",
    "CREATE DATABASE d",
    "DROP ROLE registrar",
    "DROP DATABASE kndb_template",
    "REASSIGN OWNED BY CURRENT_USER TO registrar",
    "ALTER TABLE ALL IN TABLESPACE pg_default SET TABLESPACE elsewhere",
    "ALTER TABLESPACE pg_default SET (seq_page_cost = 2)",
    "CREATE TABLESPACE t LOCATION ''",
    "DROP TABLESPACE elsewhere",
    "LOAD 'plpgsql'",
    "ALTER SERVER s VERSION '2'",
    "ALTER SUBSCRIPTION sub DISABLE",
    "ALTER USER MAPPING FOR PUBLIC SERVER s OPTIONS (a 'b')",
    "CREATE SERVER s2 FOREIGN DATA WRAPPER w",
    "CREATE FOREIGN TABLE far2 (a int) SERVER s",
    "CREATE SUBSCRIPTION sub2 CONNECTION '' PUBLICATION p WITH (connect = false)",
    "CREATE USER MAPPING FOR CURRENT_USER SERVER s",
    "DROP SUBSCRIPTION sub",
    "DROP USER MAPPING FOR PUBLIC SERVER s",
    "IMPORT FOREIGN SCHEMA a FROM SERVER s INTO public",
    "ALTER FOREIGN TABLE far ALTER a OPTIONS (a 'b')",
    "ALTER FOREIGN TABLE far OPTIONS (a 'b')",
    "ALTER ROLE CURRENT_USER SET work_mem = '1MB'",
    "ALTER ROLE CURRENT_USER PASSWORD NULL",
    "SHOW work_mem",
)
SAMPLE_OF = {kind: sql for sql in SAMPLES for kind in shape_of(sql).kinds & EXCLUDED.keys()}
RARE_KINDS = """
    AlterCollationStmt AlterDefaultPrivilegesStmt AlterEnumStmt AlterExtensionStmt AlterOperatorStmt
    AlterPublicationStmt AlterStatsStmt AlterTSConfigurationStmt AlterTSDictionaryStmt CreateConversionStmt
    CreateEnumStmt CreateRangeStmt DropOwnedStmt ListenStmt NotifyStmt UnlistenStmt"""


@pytest.fixture(scope="module")
def server():
    with Server(Target("hardened")) as running:
        yield running


def outcome(connection, sql):
    try:
        connection.execute(sql)
    except psycopg.DatabaseError as error:
        return error.sqlstate
    return "runs"


def test_every_exclusion_has_a_reason_and_a_sample():
    assert all(EXCLUDED.values())
    assert SAMPLE_OF.keys() == {kind for kind, reason in EXCLUDED.items() if reason != INTERNAL}


def test_the_server_bears_out_each_reason_for_every_actor(server):
    server.fresh_database()
    with server.connect() as admin:
        admin.execute(SCENE)
        admin.execute("SET allow_in_place_tablespaces = on")
        admin.execute("CREATE TABLESPACE elsewhere LOCATION ''")
    expected = {kind: "42501" if kind in REFUSED else "runs" for kind in SAMPLE_OF}
    try:
        for role in ATTACKERS:
            with server.connect(role) as connection:
                assert {kind: outcome(connection, sql) for kind, sql in SAMPLE_OF.items()} == expected, role
    finally:
        with server.connect() as admin:
            admin.execute("DROP SUBSCRIPTION sub")


def test_each_rare_kind_succeeds_and_none_outlasts_its_script(server):
    def compose(case):
        actor = Client(case.pick((OWNER, WRITER)))
        actions.seed(case, actor)
        for _ in range(5):
            rare_object(case, actor)
        actions.seed(case, actor)

    strategy = scripts.built(compose, dataclasses.replace(WORLD, extensions=("tcn",)), ATTACKERS)
    sampler, rng, missing = Sampler(), random.Random(1), set(RARE_KINDS.split())
    with Runner(server) as runner:
        for _ in range(1000):
            script = sampler.draw(strategy, rng)
            if any(shape_of(step.sql).kinds & missing for step in script):
                history = runner.run(script, quick=True)
                assert server.judge(history) == []
                missing -= {kind for e in history.events if e.ok for kind in shape_of(e.step.sql).kinds}
            if not missing:
                break
        runner.run((), quick=True)
        with server.connect() as admin:
            for catalog in ("pg_default_acl", "pg_publication", "pg_enum"):
                assert admin.execute(f"TABLE {catalog}").fetchall() == []
    assert missing == set()
