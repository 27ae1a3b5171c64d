"""The work of a write, counted in buffer accesses and bytes so that no clock is involved."""

import pytest

from kndb_bench.speed.memory import PeakMemory

PERIODS = {
    "the same period": "'[2000-01-01,)'",
    "ever later": "tstzrange(to_timestamp(i), NULL)",
    "ever earlier": "tstzrange(to_timestamp(-i), NULL)",
    "side by side": "tstzrange(to_timestamp(i), to_timestamp(i + 1))",
    "instants": "tstzrange(to_timestamp(i), to_timestamp(i), '[]')",
    "an instant and a period by turns": "tstzrange(to_timestamp(-i % 2), to_timestamp(i % 2), '[]')",
    "random starts": "tstzrange(to_timestamp(hashint4(i)), NULL)",
    "a few periods at random": "tstzrange(to_timestamp(hashint4(i) % 9), to_timestamp(hashint4(i) % 9 + 3))",
}


def buffers_for(admin, period, first, last):
    ((plan,),) = admin.execute(f"""
        EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON)
        INSERT INTO fact (entity_id, attribute, valid_time, ep_specificity)
        SELECT 1, 'a', {period}, i FROM generate_series({first}, {last}) i
    """).fetchone()
    return plan["Plan"]["Shared Hit Blocks"] + plan["Plan"]["Shared Read Blocks"]


@pytest.mark.parametrize("period", PERIODS.values(), ids=PERIODS)
def test_it_does_not_grow_with_the_slots_history_in_one_transaction(admin, period):
    with admin.transaction():
        buffers_for(admin, period, 1, 500)
        early = buffers_for(admin, period, 501, 1000)
        buffers_for(admin, period, 1001, 8000)
        assert buffers_for(admin, period, 8001, 8500) < 1.5 * early


def test_it_does_not_grow_when_each_row_has_its_own_subtransaction(start):
    load = """
        DO $$ BEGIN FOR i IN {}..{} LOOP BEGIN
            INSERT INTO fact (entity_id, attribute, valid_time, ep_specificity)
            VALUES (1, 'a', tstzrange(to_timestamp(-i), NULL), i);
        EXCEPTION WHEN unique_violation THEN NULL; END; END LOOP; END $$
    """
    with start() as server, server.connect() as admin, admin.transaction():

        def table_reads(first, last):
            counter = "SELECT pg_stat_get_xact_blocks_fetched('fact'::regclass)"
            (before,) = admin.execute(counter).fetchone()
            admin.execute(load.format(first, last))
            return admin.execute(counter).fetchone()[0] - before

        early = table_reads(1, 300)
        table_reads(301, 2000)
        assert table_reads(2001, 2300) < 1.5 * early


def test_evicting_many_wide_rows_holds_one_at_a_time(server, admin):
    admin.execute("""
        INSERT INTO fact (entity_id, attribute, value, valid_time)
        SELECT 1, 'a', repeat('x', 1000000), tstzrange(to_timestamp(i), to_timestamp(i + 1))
        FROM generate_series(1, 100) i
    """)
    with server.connect() as writer, PeakMemory(writer.info.backend_pid) as peak:
        writer.execute("INSERT INTO fact (entity_id, attribute, ep_specificity) VALUES (1, 'a', 1)")
    assert peak.mebibytes < 30
