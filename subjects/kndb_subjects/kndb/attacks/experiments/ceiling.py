"""How many slots one transaction can write before the shared lock table is full."""

import bisect
from collections.abc import Iterator

import psycopg

from kndb_harness.servers.cluster import Connection
from kndb_subjects.kndb.attacks.experiments.lab import HARDENED, PAPER, Lab, Measure
from kndb_subjects.kndb.attacks.facts import COLUMNS, READING, as_text

_SETTING = "max_locks_per_transaction"
_PAPER_FIGURES = {64: "first failure at 14,950", 1024: "first failure at 220,000"}
_CHUNK = 500
_LOCKS_PER_SETTING = 500  # about twice what the table holds with the default 100 connections


def lock_ceiling(lab: Lab) -> Iterator[Measure]:
    """Bisection on the number of slots that one transaction loads with COPY. On paper the table is truncated
    every 500 rows, which keeps the locks and spares the quadratic scan."""
    step = lab.size(500, 1)
    ceiling = 0
    for setting in (64, 1024) if lab.full else (16, 64):
        settings = {_SETTING: str(setting), "max_prepared_transactions": "0"}  # PostgreSQL's default
        sizes = range(step, setting * _LOCKS_PER_SETTING, step)
        with lab.server(PAPER, settings) as server, server.connect() as admin:
            found = bisect.bisect(sizes, False, key=lambda rows: not _loads(admin, rows, truncating=True))
        if found == len(sizes):
            yield Measure(PAPER.label, f"{_SETTING} = {setting}", f"{sizes[-1]:,} slots load", "", False)
            return
        rose, ceiling = sizes[found] > ceiling, sizes[found]
        measured = f"{ceiling - step:,} slots load; {ceiling:,} fail with 53200"
        yield Measure(PAPER.label, f"{_SETTING} = {setting}", measured, _PAPER_FIGURES.get(setting, ""), rose)
    with lab.server(HARDENED) as server, server.connect() as admin:
        loaded = _loads(admin, 2 * ceiling, truncating=False)
    measured = f"{2 * ceiling:,} slots {'load' if loaded else 'fail with 53200'}"
    yield Measure(HARDENED.label, f"{_SETTING} = 64", measured, "", loaded)


def _loads(admin: Connection, rows: int, *, truncating: bool) -> bool:
    line = as_text([READING]).partition("\t")[2]
    try:
        with admin.transaction(force_rollback=True):
            for first in range(0, rows, _CHUNK):
                if truncating:
                    admin.execute("TRUNCATE fact")
                with admin.cursor().copy(f"COPY fact ({COLUMNS}) FROM STDIN") as copy:
                    copy.write("".join(f"{n}\t{line}" for n in range(first, min(first + _CHUNK, rows))))
    except psycopg.errors.OutOfMemory:
        return False
    return True
