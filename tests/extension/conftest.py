import subprocess
import time

import pytest

from kndb_harness.fixture import COLUMNS_SQL
from kndb_harness.postgres import find_postgres
from kndb_harness.server import Server
from kndb_harness.targets import Target


@pytest.fixture(scope="session")
def postgres(pytestconfig):
    return find_postgres(pytestconfig.getoption("pg_config", None))


@pytest.fixture
def start(postgres):
    """Makes a hardened server, to be entered by the test."""
    return lambda **settings: Server(Target("hardened"), postgres=postgres, settings=settings)


@pytest.fixture
def run():
    """Runs one of the server's programs, which must succeed and print no warning."""

    def run(server, *command, stdin=None):
        done = subprocess.run(
            list(map(str, command)),
            env=server.environment(),
            input=stdin,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert (done.returncode, done.stderr) == (0, ""), done.stdout
        return done.stdout

    return run


@pytest.fixture
def eventually():
    def eventually(observe, expected):
        deadline = time.monotonic() + 60
        while observe() != expected and time.monotonic() < deadline:
            time.sleep(0.05)
        assert observe() == expected

    return eventually


@pytest.fixture
def contents():
    """Every row of the given tables, as text, in an order that does not depend on storage."""

    def contents(connection, *tables):
        return {
            table: connection.execute(f"SELECT t::text FROM {table} t ORDER BY 1").fetchall()
            for table in tables
        }

    return contents


@pytest.fixture
def write_history():
    """Evictions of each sort, a correction and a TOASTed value, in ten entities from `first`."""

    def write_history(server, table="fact", first=0):
        insert = f"""
            INSERT INTO {table} (entity_id, attribute, value, sources, valid_time, ep_confidence)
            SELECT i, 'a', %s, %s, %s, %s FROM generate_series({first}, {first + 9}) i
        """
        with server.connect("kndb_writer") as writer, server.connect("kndb_sensor") as sensor:
            writer.execute(insert, ["early", ["s1"], "[2000-01-01,2010-01-01)", 0.1])
            with writer.transaction():
                writer.execute(insert, ["late", ["s2"], "[2010-01-01,2020-01-01)", 0.1])
                writer.execute(insert, ["surer", None, "[2010-01-01,2020-01-01)", 0.123456789])
            sensor.execute(insert, ["".join(map(str, range(5000))), None, "[2015-01-01,)", 1])
            sensor.execute(
                f"UPDATE {table} SET valid_time = NULL WHERE ep_kind = 'MEASURED' AND entity_id = {first}"
            )

    return write_history


@pytest.fixture
def create_partitioned():
    def create_partitioned(admin, name):
        admin.execute(f"""
            CREATE TABLE {name} ({COLUMNS_SQL}) PARTITION BY HASH (entity_id) USING epistemic;
            CREATE TABLE {name}_0 PARTITION OF {name} FOR VALUES WITH (MODULUS 2, REMAINDER 0);
            CREATE TABLE {name}_1 PARTITION OF {name} FOR VALUES WITH (MODULUS 2, REMAINDER 1);
            GRANT SELECT, INSERT, UPDATE ON {name} TO PUBLIC
        """)

    return create_partitioned
