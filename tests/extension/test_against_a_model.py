"""Random periods and ranks on a few slots, where the index's short cuts could miss an incumbent."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg import Rollback, errors

TIMES = ["-infinity", *(f"{year}-01-01" for year in range(2000, 2040)), "infinity"]
INSERT = (
    "INSERT INTO fact (entity_id, attribute, value, valid_time, ep_specificity) VALUES (%s, 'a', %s, %s, %s)"
)
LIVE = "upper(sys_time) = 'infinity'"
OVERLAPPING_LIVE_ROWS = """
    SELECT count(*) FROM fact a JOIN fact b USING (entity_id, attribute)
    WHERE a.ctid < b.ctid AND upper(a.sys_time) = 'infinity' AND upper(b.sys_time) = 'infinity'
      AND coalesce(a.valid_time, '(,)') && coalesce(b.valid_time, '(,)')
"""
CLOSED_AND_RECORDED = f"""
    SELECT (SELECT array_agg(value ORDER BY value) FROM fact WHERE NOT {LIVE}),
           (SELECT array_agg(original_row->>'value' ORDER BY original_row->>'value')
            FROM epistemic.evicted_fact)
"""
# The lattice again, by brute force, with PostgreSQL's own range operator.
MODEL = """
    CREATE TABLE model (entity_id int, value text, valid_time tstzrange, ep_specificity int);
    CREATE FUNCTION offer(e int, v text, period tstzrange, rank int) RETURNS void LANGUAGE sql AS $$
        WITH rivals AS (
            SELECT * FROM model WHERE entity_id = e AND coalesce(valid_time, '(,)') && coalesce(period, '(,)')
        ), wins AS (SELECT WHERE NOT EXISTS (SELECT FROM rivals WHERE ep_specificity >= rank)),
        gone AS (DELETE FROM model USING wins WHERE value IN (SELECT value FROM rivals))
        INSERT INTO model SELECT e, v, period, rank FROM wins
    $$
"""


def random_period(rng):
    if rng.random() < 0.01:
        return None
    first = rng.randrange(len(TIMES))
    last = min(first + rng.choice([0, 0, 1, 1, 2, 9]), len(TIMES) - 1)
    lower, upper = (TIMES[index] if rng.random() > 0.02 else "" for index in (first, last))
    return f"{rng.choice('[(')}{lower},{upper}{rng.choice('])')}"


def rows_by_index(admin, entities):
    with admin.transaction():
        admin.execute("SET LOCAL enable_seqscan = off")
        query = "SELECT count(*) FROM fact WHERE entity_id = %s AND attribute = 'a'"
        return sum(admin.execute(query, [entity]).fetchone()[0] for entity in range(entities))


def check_integrity(admin, entities):
    admin.execute("SET enable_indexscan = off; SET enable_bitmapscan = off")
    assert admin.execute(OVERLAPPING_LIVE_ROWS).fetchone() == (0,)
    closed, recorded = admin.execute(CLOSED_AND_RECORDED).fetchone()
    assert closed == recorded
    assert len(closed) > 100
    (stored,) = admin.execute("SELECT count(*) FROM fact").fetchone()
    admin.execute("RESET ALL")
    assert rows_by_index(admin, entities) == stored
    assert admin.execute("SELECT * FROM epistemic.verify('fact')").fetchall() == []


@pytest.mark.parametrize("rows_in_a_transaction", [20, 500])
def test_one_writer_agrees_with_brute_force(start, rows_in_a_transaction):
    rng = random.Random(rows_in_a_transaction)
    with start() as server, server.connect() as admin:
        admin.execute(MODEL)
        for batch in range(0, 1000, rows_in_a_transaction):
            with admin.transaction():
                for number in range(batch, batch + rows_in_a_transaction):
                    row = [rng.randrange(3), str(number), random_period(rng), number + rng.randrange(300)]
                    admin.execute("SELECT offer(%s, %s, %s, %s)", row)
                    if admin.execute("SELECT FROM model WHERE value = %s", [row[1]]).rowcount:
                        admin.execute(INSERT, row)
                    else:
                        with pytest.raises(errors.CheckViolation, match="NEW_LOSES"), admin.transaction():
                            admin.execute(INSERT, row)

        live = admin.execute(f"SELECT value FROM fact WHERE {LIVE} ORDER BY 1").fetchall()
        assert live == admin.execute("SELECT value FROM model ORDER BY 1").fetchall()
        check_integrity(admin, 3)


@pytest.mark.parametrize("seed", range(3))
def test_one_long_transaction_with_moves_and_rollbacks_agrees_with_brute_force(admin, seed):
    """Searches step over stretches that the transaction has emptied, until it rolls that back."""
    rng = random.Random(seed)
    admin.execute(MODEL)
    with admin.transaction():
        for number in range(0, 1200, 10):
            with admin.transaction(force_rollback=rng.random() < 0.15):
                for step in range(number, number + 10):
                    offer_or_move(admin, rng, [0, str(step), random_period(rng), step + rng.randrange(100)])
        live = admin.execute(f"SELECT value, valid_time::text FROM fact WHERE {LIVE} ORDER BY 1").fetchall()
        assert live == admin.execute("SELECT value, valid_time::text FROM model ORDER BY 1").fetchall()
    check_integrity(admin, 1)


def offer_or_move(admin, rng, row):
    held = admin.execute("SELECT value, ep_specificity FROM model ORDER BY 2 DESC, 1 LIMIT 3").fetchall()
    write, values = INSERT + rng.choice(["", " ON CONFLICT DO NOTHING"]), row
    if held and rng.random() < 0.3:
        row[1], row[3] = rng.choice(held)
        write, values = "UPDATE fact SET valid_time = %s WHERE value = %s", [row[2], row[1]]
    with admin.transaction() as attempt:
        admin.execute("DELETE FROM model WHERE value = %s", [row[1]])
        admin.execute("SELECT offer(%s, %s, %s, %s)", row)
        if admin.execute("SELECT FROM model WHERE value = %s", [row[1]]).rowcount:
            admin.execute(write, values)
        else:
            with pytest.raises(errors.CheckViolation, match="NEW_LOSES"):
                admin.execute(write, values)
            raise Rollback(attempt)


def write_at_random(server, seed):
    rng = random.Random(seed)
    with server.connect() as writer:
        for number in range(300):
            rows = [
                [rng.randrange(4), f"{seed}.{number}.{part}", random_period(rng), number * 4 + part]
                for part in range(3)
            ]
            try:
                with writer.transaction(force_rollback=rng.random() < 0.2):
                    if rng.random() < 0.2:
                        writer.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
                    rng.choice([insert_rows, copy_rows, move_a_row, lock_and_insert])(writer, rows)
            except (errors.CheckViolation, errors.SerializationFailure, errors.DeadlockDetected):
                pass


def insert_rows(writer, rows):
    writer.execute(INSERT + " ON CONFLICT DO NOTHING", rows[0])


def copy_rows(writer, rows):
    with writer.cursor().copy("COPY fact (entity_id, value, valid_time, ep_specificity) FROM STDIN") as copy:
        for row in sorted(rows, key=lambda row: row[0]):
            copy.write_row(row)


def move_a_row(writer, rows):
    entity, _, period, _ = rows[0]
    newest = f"SELECT value FROM fact WHERE entity_id = %s AND {LIVE} ORDER BY ep_specificity DESC LIMIT 1"
    writer.execute(f"UPDATE fact SET valid_time = %s WHERE value = ({newest})", [period, entity])


def lock_and_insert(writer, rows):
    writer.execute(f"SELECT FROM fact WHERE entity_id = %s AND {LIVE} LIMIT 1 FOR KEY SHARE", rows[0][:1])
    writer.execute(INSERT, rows[0])


def maintain(server, stop):
    with server.connect() as admin:
        while not stop.wait(0.1):
            admin.execute("VACUUM fact")
            admin.execute("REINDEX TABLE CONCURRENTLY fact")


def test_concurrent_writers_keep_the_invariants_through_maintenance(start):
    stop = threading.Event()
    with start(deadlock_timeout="10ms") as server, server.connect() as admin, ThreadPoolExecutor(5) as pool:
        admin.execute("ALTER TABLE fact ALTER attribute SET DEFAULT 'a', ADD UNIQUE (value)")
        maintenance = pool.submit(maintain, server, stop)
        try:
            list(pool.map(lambda seed: write_at_random(server, seed), range(4)))
        finally:
            stop.set()
        maintenance.result()
        check_integrity(admin, 4)
