import psycopg
import pytest
from psycopg import errors

from kndb_harness.cluster import Cluster

TABLES = ("fact", "epistemic.evicted_fact", "epistemic.corrected_fact", "epistemic.erasure")
SCATTERED = """
    INSERT INTO fact (entity_id, attribute, ep_specificity)
    SELECT 100 + i * 7919 % 1009, 'a', i FROM generate_series(1, 3000) i
"""
BY_INDEX = """
    SELECT sum((SELECT count(*) FROM fact WHERE entity_id = e AND attribute = 'a'))
    FROM generate_series(0, 1200) e
"""


def test_a_standby_has_everything_and_enforces_once_promoted(
    postgres, start, write_history, run, contents, eventually, tmp_path
):
    # Replay compares each page with the primary's, which checks the sequence records that we write ourselves.
    with start(wal_consistency_checking="btree,sequence") as primary, primary.connect() as admin:
        write_history(primary)
        backup = tmp_path / "backup"
        run(primary, "pg_basebackup", "--checkpoint=fast", "--no-sync", "--write-recovery-conf", "-D", backup)
        with (
            Cluster(postgres, primary.cluster.settings, source=backup) as standby,
            standby.connect(database="kndb") as reader,
        ):
            serializable = "options='-c default_transaction_isolation=serializable'"
            psycopg.connect(f"{standby.conninfo(database='kndb')} {serializable}").close()

            write_history(primary, first=10)
            admin.execute(SCATTERED)
            eventually(lambda: reader.execute("SELECT count(*) FROM fact").fetchone(), (3080,))
            assert contents(reader, *TABLES) == contents(admin, *TABLES)
            reader.execute("SET enable_seqscan = off")
            assert reader.execute(BY_INDEX).fetchone() == (3080,)

            admin.execute("SELECT epistemic.erase('fact', 3, 'asked'), epistemic.prune('fact', now(), 'old')")
            eventually(lambda: contents(reader, *TABLES), contents(admin, *TABLES))
            assert reader.execute("SELECT * FROM epistemic.verify('fact')").fetchall() == []

            assert reader.execute("SELECT pg_promote()").fetchone() == (True,)
            with (
                standby.connect("kndb_sensor", "kndb") as sensor,
                pytest.raises(errors.CheckViolation, match="NEW_LOSES"),
            ):
                sensor.execute("INSERT INTO fact (entity_id, attribute) VALUES (15, 'a')")
            reader.execute("INSERT INTO fact (entity_id, attribute, ep_specificity) VALUES (15, 'a', 1)")
            repeats = "SELECT count(*) - count(DISTINCT audit_id) FROM epistemic.evicted_fact"
            assert reader.execute(repeats).fetchone() == (0,)
