"""The work of a write, counted in buffer accesses and bytes so that no clock is involved."""

import contextlib
import random

import pytest
from psycopg import errors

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


REPLACEMENTS = {
    "moved away": """UPDATE fact SET valid_time =
        tstzrange(lower(valid_time) - interval '9 years', upper(valid_time) - interval '9 years')""",
    "emptied": "UPDATE fact SET valid_time = 'empty'",
    "erased": "SELECT epistemic.erase('fact', 1, 'to load it again')",
    "evicted": """INSERT INTO fact (entity_id, attribute, ep_specificity) VALUES (1, 'a', 1);
                  UPDATE fact SET valid_time = 'empty' WHERE ep_specificity = 1""",
}
COMMITTED = """
    INSERT INTO fact (entity_id, attribute, valid_time)
    SELECT 1, 'a', tstzrange(to_timestamp(2 * i), to_timestamp(2 * i + 1)) FROM generate_series(1, %s) i
"""


@pytest.mark.parametrize("replacement", REPLACEMENTS.values(), ids=REPLACEMENTS)
def test_it_does_not_grow_with_the_committed_rows_that_the_transaction_has_replaced(admin, replacement):
    ever_earlier = "tstzrange(to_timestamp(100000 - i), to_timestamp(100001 - i))"

    def cost_after(rows):
        admin.execute("SELECT epistemic.erase('fact', 1, 'to start again')").execute("VACUUM fact")
        admin.execute(COMMITTED, [rows])
        with admin.transaction(force_rollback=True):
            admin.execute(replacement)
            buffers_for(admin, ever_earlier, 1, 1)
            return buffers_for(admin, ever_earlier, 2, 200)

    assert cost_after(4000) < 1.5 * cost_after(500)


def test_a_search_that_steps_over_replaced_rows_still_meets_every_rival(server, admin, problems):
    put = """INSERT INTO fact (entity_id, attribute, valid_time)
             VALUES (1, 'a', tstzrange(to_timestamp(%s), to_timestamp(%s)))"""

    def refused(start, end):
        with pytest.raises(errors.CheckViolation, match="NEW_LOSES"), admin.transaction():
            admin.execute(put, [start, end])

    admin.execute(COMMITTED, [100])
    with admin.transaction(), server.connect() as other:
        admin.execute(REPLACEMENTS["emptied"]).execute(put, [190, 191])
        other.execute(put, [51.25, 51.75])  # in a gap that the search has passed
        refused(51.5, 51.6)
        admin.execute(put, [180, 181]).execute(put, [60, 170])
        refused(160, 161)
    assert problems(admin) == []


@pytest.mark.parametrize("seed", range(3))
def test_no_rival_is_missed_among_many_replaced_rows(server, admin, problems, seed):
    rng = random.Random(seed)

    def period():
        start = rng.randrange(1200) / 2
        end = start + rng.choice([0.5, 0.5, 1, 3, 40])
        return f"tstzrange(to_timestamp({start}), to_timestamp({end}), '{rng.choice(['[)', '[]', '(]'])}')"

    def write():
        live = f"upper(sys_time) = 'infinity' AND valid_time && {period()}"
        put = f"""INSERT INTO fact (entity_id, attribute, valid_time, ep_specificity)
                  VALUES (1, 'a', {period()}, {rng.randrange(3)})"""
        return rng.choice(
            [
                put,
                put,
                f"UPDATE fact SET valid_time = 'empty' WHERE {live}",
                f"UPDATE fact SET valid_time = {period()} WHERE {live}",
            ]
        )

    admin.execute(COMMITTED, [300])
    with server.connect() as other, admin.transaction():
        other.execute("SET lock_timeout = 1")
        admin.execute(f"{REPLACEMENTS['emptied']} WHERE hashtid(ctid) % 50 <> 0")
        for _ in range(300):
            writer = rng.choice([admin, admin, admin, other])
            with (
                contextlib.suppress(errors.CheckViolation, errors.LockNotAvailable),
                writer.transaction(force_rollback=rng.random() < 0.05),
            ):
                writer.execute(write())
    assert problems(admin) == []
