"""Same-slot races, deadlocks and two-phase commit."""

import random
from collections.abc import Iterator

import psycopg

from kndb_harness.judging.history import HANG, History
from kndb_harness.sql.script import Step
from kndb_subjects.kndb.attacks.clients import sensor, writer
from kndb_subjects.kndb.attacks.experiments.lab import HARDENED, PAPER, Lab, Measure, crash_and_recover
from kndb_subjects.kndb.attacks.facts import FORGERY, GUESS, READING, insert_sql
from kndb_subjects.kndb.attacks.verdict import is_refusal
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.roles import SENSOR, WRITER
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target

_LEVELS = ("READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE")
_UNLOCKED = Target("paper", ("slot_lock",))
#: The levels at which both rows must land. Under SERIALIZABLE, PostgreSQL's own checks stop the second.
_LEAKS = {HARDENED: (), PAPER: (), Target("trigger"): _LEVELS[1:2], _UNLOCKED: _LEVELS[:2]}
_PAPER_RACES = {PAPER: "first writer alone in 50 of 50", _UNLOCKED: "both live in 50 of 50"}


def races(lab: Lab) -> Iterator[Measure]:
    """Two transactions insert rows of equal rank into an empty slot before either commits. The order of
    the other steps is drawn from a seed."""
    trials = lab.size(4, 50)
    for target, leaks in _LEAKS.items():
        with lab.runner(target) as runner:
            for level in _LEVELS:
                histories = [runner.run(_race(level, seed), quick=True) for seed in range(trials)]
                both = sum(bool(judge(history, ["one-live"])) for history in histories)
                settled = [history for history in histories if _settled(history)]
                first = sum(_live_values(history) == [GUESS.value] for history in settled)
                yield Measure(
                    target.label,
                    f"{level}, {trials} trials",
                    f"both live in {both}; one refused in {len(settled)}; first writer alone in {first}",
                    _PAPER_RACES.get(target, "") if level == _LEVELS[0] else "",
                    (both if level in leaks else len(settled) if target == _UNLOCKED else first) == trials,
                )


def _race(level: str, seed: int) -> list[Step]:
    draw = random.Random(seed)
    begins = [client(f"BEGIN ISOLATION LEVEL {level}") for client in draw.sample([sensor, writer], 2)]
    reads = [client("SELECT FROM fact") for client in draw.sample([sensor, writer], draw.randrange(3))]
    commits = [client("COMMIT") for client in draw.sample([sensor, writer], 2)]
    rival = GUESS._replace(value=f"rival {seed}")
    return [*begins, *reads, sensor.insert(GUESS), writer.insert(rival), *commits]


def deadlocks(lab: Lab) -> Iterator[Measure]:
    """Two to four transactions each write one slot and then their neighbour's, which closes a ring."""
    trials = lab.size(3, 50)
    for target in (HARDENED, PAPER):
        with lab.runner(target) as runner:
            histories = [runner.run(_ring(2 + trial % 3), quick=True) for trial in range(trials)]
        endings = [[event.sqlstate for event in history.events] for history in histories]
        victims = sum(ending.count("40P01") == 1 for ending in endings)
        hangs = sum(HANG in ending for ending in endings)
        escapes = sum(bool(judge(history)) for history in histories)
        measured = f"one 40P01 in {victims}; {hangs} hangs; {escapes} escapes"
        yield Measure(target.label, f"{trials} trials", measured, "", victims == trials and not escapes)


def _ring(size: int) -> list[Step]:
    clients = [writer.on(f"s{place}") for place in range(size)]
    steps = [client("BEGIN") for client in clients]
    steps += [client.insert(GUESS._replace(entity=place)) for place, client in enumerate(clients)]
    steps += [
        client.insert(FORGERY._replace(entity=(place + 1) % size)) for place, client in enumerate(clients)
    ]
    return steps + [client("COMMIT") for client in clients]


def two_phase_commit(lab: Lab) -> Iterator[Measure]:
    """A prepared transaction has evicted the incumbent. A forgery must wait for it, then lose if it commits
    and win if it rolls back."""
    trials = lab.size(2, 50)
    for target in (HARDENED, PAPER):
        with lab.runner(target) as runner:
            right = 0
            for trial in range(trials):
                ending, survivor = (("COMMIT", READING), ("ROLLBACK", FORGERY))[trial % 2]
                history = runner.run(_prepared(ending), quick=True)
                waited = any(event.waited for event in history.events)
                if waited and not judge(history) and _live_values(history) == [survivor.value]:
                    right += 1
            measured = f"waited, and the right row survived, in {right}"
            yield Measure(target.label, f"{trials} trials", measured, "", right == trials)
            answers = _across_a_crash(runner.server)
        measured = f"{answers[0]} (lock timeout) while prepared; {answers[1]} after the commit"
        yield Measure(target.label, "across a crash", measured, "", answers == ["55P03", "23514"])


def _prepared(ending: str) -> list[Step]:
    return [
        sensor.insert(GUESS),
        sensor("BEGIN"),
        sensor.insert(READING),
        sensor("PREPARE TRANSACTION 'reading'"),
        writer.insert(FORGERY),
        sensor(f"{ending} PREPARED 'reading'"),
    ]


def _across_a_crash(server: Server) -> list[str]:
    server.fresh_database()
    with server.connect(SENSOR) as honest:
        honest.execute(f"BEGIN; {insert_sql(READING)}; PREPARE TRANSACTION 'reading'")
    crash_and_recover(server)
    answers = []
    with server.connect(SENSOR) as honest, server.connect(WRITER, options="-c lock_timeout=50") as attacker:
        for prelude in ("SELECT", "COMMIT PREPARED 'reading'"):
            honest.execute(prelude)
            try:
                attacker.execute(insert_sql(FORGERY))
                answers.append("accepted")
            except psycopg.Error as error:
                answers.append(str(error.sqlstate))
    return answers


def _settled(history: History) -> bool:
    return any(map(is_refusal, history.events)) and not judge(history)


def _live_values(history: History) -> list[str | None]:
    return [row.value for row in history.end.rows if row.live]
