"""That the speed benchmark counts and judges rightly. Nothing here asserts how fast anything is."""

import subprocess
from collections import Counter

import pytest

from kndb_bench import systems as s
from kndb_bench.lab import scalar
from kndb_bench.speed.bars import paired_ratio
from kndb_bench.speed.history import measure_history
from kndb_bench.speed.load import COPY, METHODS, time_load
from kndb_bench.speed.memory import PeakMemory
from kndb_bench.speed.mix import fill, measure_mix
from kndb_bench.speed.pgbench import summarize, zipf_script
from kndb_bench.speed.plan import CORE, Plan, turns
from kndb_bench.speed.shapes import SHAPES, time_shape
from kndb_harness.errors import ServerError


def quiet(_):
    pass


def test_the_log_is_summarized_without_its_warm_up():
    warm_up = ["0 1 900000 1 100 900000"]
    steady = [f"0 {n} 2000 {n % 2} 101 {n * 10_000 + 2000}" for n in range(1, 51)]
    timing = summarize(warm_up + steady, warm_up_seconds=1)
    assert (timing.tps, timing.p99_ms, timing.writes) == (100, 2, 26)
    with pytest.raises(ServerError, match="deadlock"):
        summarize([*steady, "0 51 failed 1 102 0"], 1)


def test_a_slow_round_does_not_move_a_ratio():
    assert paired_ratio([90, 9, 45], [100, 10, 100]) == 0.9


def test_compared_systems_take_turns_at_going_first():
    assert [turns(CORE, number)[0] for number in range(3)] == [s.PG_HEAP, s.HARDENED, s.PG_TRIGGER]
    assert [s.PAPER in turns(CORE, number) for number in range(3)] == [True, False, False]


@pytest.mark.parametrize("theta", [0, 0.9])
def test_slots_follow_zipf(lab, theta):
    slots, draws = 20, 4000
    with lab.database(s.PG_HEAP) as database, database.connect() as admin:
        admin.execute("CREATE TABLE drawn (slot int)")
        subprocess.run(
            ["pgbench", "--no-vacuum", "--file=-", f"--transactions={draws}", "--random-seed=1"],
            input=(zipf_script(slots, theta) + "INSERT INTO drawn VALUES (:slot)").encode(),
            env=database.environment(),
            check=True,
        )
        counts = Counter(slot for (slot,) in admin.execute("TABLE drawn"))
    weights = [rank**-theta for rank in range(1, slots + 1)]
    assert sorted(counts) == list(range(slots))
    shares = [count / draws for _, count in counts.most_common()]
    assert shares == pytest.approx([weight / sum(weights) for weight in weights], abs=0.02)


@pytest.mark.parametrize("system", [s.PAPER, s.HARDENED, s.PG_TRIGGER], ids=lambda system: system.name)
def test_a_filled_table_is_still_enforced(lab, system):
    with lab.database(system) as original:
        fill(original, system, 50)
        with lab.copy(original) as database, database.connect("kndb_sensor") as sensor:
            sensor.execute("SELECT bench.write(3, 7, 0.5), bench.write(3, 0, 0.9)")
            assert scalar(sensor, "SELECT count(*) FROM fact") == 51
            assert scalar(sensor, "SELECT count(*) FROM fact WHERE upper(sys_time) < 'infinity'") == 1


def test_refusals_are_counted_and_integrity_is_judged(lab):
    plan = Plan((s.PG_HEAP, s.HARDENED), thetas=(0.9,), clients=(8,), seconds=1, rounds=1, slots=10)
    (grid, integrity), bars = measure_mix(lab, plan, quiet)
    heap, hardened = (dict(zip(grid.columns, row, strict=True)) for row in grid.rows)
    assert (heap["refused"], hardened["broken slots"]) == ("0.0%", "0")
    assert 0 < float(hardened["refused"].rstrip("%")) <= 100
    assert [row[1] for row in integrity.rows] == ["1 of 1", "0 of 1"]
    assert bars[-1].met


@pytest.mark.parametrize("method", METHODS)
def test_hardened_loads_past_the_lock_table(lab, method):
    assert time_load(lab, s.HARDENED, method, 30_000).failure == ""


def test_a_lock_for_each_slot_is_reported_as_a_ceiling(lab):
    load = time_load(lab, s.PG_LWW, COPY, 40_000)
    assert (load.failure[:5], load.rate) == ("53200", 0)


def test_peak_memory_sees_what_a_backend_allocates(lab):
    with lab.database(s.PG_HEAP) as database, database.connect() as admin:
        with PeakMemory(admin.info.backend_pid) as before:
            admin.execute("SELECT 1")
        with PeakMemory(admin.info.backend_pid) as after:
            admin.execute("SELECT set_config('bench.ballast', repeat('x', 32 << 20), false) IS NULL")
    assert after.mebibytes - before.mebibytes > 30


def test_history_is_measured_at_each_length(lab):
    (table,), (bar,) = measure_history(lab, Plan((s.HARDENED,), histories=(1, 50)), quiet)
    assert all(float(cell.replace(",", "")) > 0 for cell in table.rows[0][1:])
    assert float(bar.measured) > 0


@pytest.mark.parametrize(("number", "shape"), list(enumerate(SHAPES)), ids=[shape.name for shape in SHAPES])
def test_every_shape_can_be_loaded(lab, number, shape):
    load = time_shape(lab, shape, METHODS[number % 2], max(3, 1500 // shape.one_in))
    assert (load.failure, load.rate > 0) == ("", True)
