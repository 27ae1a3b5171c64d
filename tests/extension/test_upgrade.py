import subprocess

import pytest
from psycopg import errors

from kndb_harness.cluster import Cluster, as_server_account, clean_environment
from kndb_harness.roles import SUPERUSER

TABLES = ("fact", "parted", "epistemic.evicted_fact", "epistemic.corrected_fact")
LOADING = ("shared_preload_libraries", "dynamic_library_path", "extension_control_path")


def test_pg_upgrade_keeps_the_facts_and_their_index(
    postgres, start, write_history, create_partitioned, contents
):
    with start() as server, Cluster(postgres, server.cluster.settings) as new:
        old = server.cluster
        with server.connect() as admin:
            create_partitioned(admin, "parted")
            # A function that needs the table makes pg_upgrade restore it, and its label, early.
            admin.execute("""
                SELECT epistemic.set_tie_break('fact', 'last_writer_wins');
                CREATE SCHEMA api;
                CREATE FUNCTION api.facts() RETURNS SETOF fact LANGUAGE sql AS 'TABLE public.fact'
            """)
            write_history(server)
            write_history(server, "parted")
            before = contents(admin, *TABLES)
        old.stop()
        new.stop()

        for cluster in (old, new):  # pg_upgrade starts them itself
            settings = "".join(f"{name} = '{old.settings[name]}'\n" for name in LOADING)
            (cluster.data / "postgresql.auto.conf").write_text(settings)
        command = [postgres.program("pg_upgrade"), "--no-sync", "-U", SUPERUSER, "-b", postgres.bindir]
        command += ["-d", old.data, "-D", new.data]
        done = subprocess.run(
            command,
            cwd=new.folder,
            env=clean_environment(),
            capture_output=True,
            text=True,
            timeout=300,
            **as_server_account(),
        )
        logs = "".join(path.read_text()[-1000:] for path in new.data.rglob("pg_upgrade_*.log"))
        assert done.returncode == 0, done.stdout + logs

        new.start()
        with new.connect(database="kndb") as admin, new.connect("kndb_sensor", "kndb") as sensor:
            assert contents(admin, *TABLES) == before
            assert admin.execute("SELECT epistemic.tie_break('fact')").fetchone() == ("last_writer_wins",)
            assert admin.execute("SELECT * FROM epistemic.verify('parted')").fetchall() == []
            with pytest.raises(errors.CheckViolation, match="NEW_LOSES"):
                sensor.execute("INSERT INTO parted (entity_id, attribute) VALUES (1, 'a')")
