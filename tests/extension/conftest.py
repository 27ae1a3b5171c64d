import subprocess
import time

import pytest
from psycopg import sql

from kndb_harness.fixture import COLUMNS_SQL
from kndb_harness.postgres import find_postgres
from kndb_harness.server import TEMPLATE, Server
from kndb_harness.targets import Target


@pytest.fixture(scope="session")
def postgres(pytestconfig):
    return find_postgres(pytestconfig.getoption("pg_config", None))


@pytest.fixture
def start(postgres):
    """Makes a hardened server, to be entered by the test."""
    return lambda **settings: Server(Target("hardened"), postgres=postgres, settings=settings)


@pytest.fixture(scope="session")
def shared_server(postgres):
    settings = {"wal_level": "logical", "wal_retrieve_retry_interval": "10ms", "deadlock_timeout": "20ms"}
    # Errors are logged for the sake of replication workers, which have no client to tell.
    settings |= {"log_min_messages": "error", "wal_writer_delay": "10ms", "logical_decoding_work_mem": "64kB"}
    # So that every table's first copy starts at once.
    settings |= {"max_sync_workers_per_subscription": "6", "max_logical_replication_workers": "8"}
    settings |= {"max_worker_processes": "16"}
    with Server(Target("hardened"), postgres=postgres, settings=settings) as server:
        yield server


@pytest.fixture
def server(shared_server):
    """A new database, for a test that leaves the roles and the server as they were."""
    shared_server.fresh_database()
    return shared_server


@pytest.fixture
def admin(server):
    with server.connect() as admin:
        yield admin


@pytest.fixture
def column():
    return lambda connection, query, *values: [row[0] for row in connection.execute(query, values or None)]


@pytest.fixture
def problems(column):
    return lambda connection, table="fact": column(
        connection, "SELECT problem FROM epistemic.verify(%s)", table
    )


@pytest.fixture
def wait_until_blocked(server, eventually, column):
    def wait_until_blocked(connection):
        with server.connect() as watcher:
            blocked = "SELECT pg_blocking_pids(%s) <> '{}'"
            eventually(lambda: column(watcher, blocked, connection.pgconn.backend_pid), [True])

    return wait_until_blocked


class Link:
    """A subscription of one database to another of the same server."""

    DATABASE = "subscriber"

    def __init__(self, server, publisher, subscriber):
        self.server, self.publisher, self.subscriber = server, publisher, subscriber

    def subscribe(self, *tables, owner="postgres", options="", copy=False):
        for end in (self.publisher, self.subscriber):
            end.execute("CREATE TABLE tick (n int); GRANT INSERT ON tick TO PUBLIC")
        self.publisher.execute(f"CREATE PUBLICATION link FOR TABLE tick, {', '.join(tables)}")
        self.publisher.execute("SELECT pg_create_logical_replication_slot('link', 'pgoutput')")
        self.log_start = self.server.cluster.log.stat().st_size
        self.subscriber.execute(f"""
            CREATE SUBSCRIPTION link CONNECTION {sql.quote(self.server.cluster.conninfo(database="kndb"))}
            PUBLICATION link WITH (create_slot = false, copy_data = {copy}, disable_on_error, enabled = false,
                                   password_required = false, run_as_owner = {owner != "postgres"} {options});
            ALTER SUBSCRIPTION link OWNER TO {owner}; ALTER SUBSCRIPTION link ENABLE
        """)

    def catch_up(self):
        """The worker's error, or None once it has copied and applied everything."""
        (tick,) = self.publisher.execute("INSERT INTO tick SELECT count(*) FROM tick RETURNING n").fetchone()
        state = """SELECT subenabled, EXISTS (SELECT FROM tick WHERE n = %s)
                       AND NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srsubstate <> 'r')
                   FROM pg_subscription"""
        deadline = time.monotonic() + 60
        while (seen := self.subscriber.execute(state, [tick]).fetchone()) == (True, False):
            assert time.monotonic() < deadline, self.server.cluster.log_tail()
            time.sleep(0.01)
        return None if seen[0] else self.server.cluster.log.read_bytes()[self.log_start :].decode()


@pytest.fixture
def link(server, admin):
    admin.execute(f"CREATE DATABASE {Link.DATABASE} TEMPLATE {TEMPLATE}")
    with server.connect(database=Link.DATABASE) as subscriber:
        yield Link(server, admin, subscriber)
        subscriber.execute("DROP SUBSCRIPTION IF EXISTS link")
    admin.execute(f"DROP DATABASE {Link.DATABASE} WITH (FORCE)")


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
