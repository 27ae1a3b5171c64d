"""Drive the YCSB-A mix with pgbench, and read its per-transaction log."""

import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kndb_bench.lab import LIVE, Database
from kndb_bench.speed.plan import Cell
from kndb_harness.errors import ServerError
from kndb_subjects.kndb.roles import SENSOR

WARM_UP = 0.25  # the share of a run that is left out, while new backends fill their caches
_GRACE_SECONDS = 120

_READ = f"SELECT value FROM fact WHERE entity_id = :slot AND attribute = 'field' AND {LIVE} LIMIT 1;\n"
_WRITE = """\\set draw random(0, 9)
\\set confidence random(1, 999999) / 1000000.0
SELECT bench.write(:slot, :draw, :confidence);
"""


@dataclass(frozen=True)
class Timing:
    tps: float
    p99_ms: float
    writes: int  # attempted, warm-up included


def zipf_script(slots: int, theta: float) -> str:
    """Sets :slot. pgbench's own Zipf needs theta above 1, so this is YCSB's (Gray et al., SIGMOD 1994)."""
    zeta = float(np.sum(np.arange(1, slots + 1, dtype=float) ** -theta))
    zeta_two = 1 + 0.5**theta
    eta = (1 - (2 / slots) ** (1 - theta)) / (1 - zeta_two / zeta)
    return (
        "\\set u random(0, 999999999) / 1000000000.0\n"
        f"\\set rank CASE WHEN :u < {1 / zeta!r} THEN 0 WHEN :u < {zeta_two / zeta!r} THEN 1"
        f" ELSE int({slots} * pow({eta!r} * (:u - 1) + 1, {1 / (1 - theta)!r}) - 0.5) END\n"
        f"\\set slot permute(:rank, {slots}, 1)\n"
    )


def run_mix(database: Database, cell: Cell, *, slots: int, seconds: int, seed: int) -> Timing:
    with tempfile.TemporaryDirectory(prefix="kndb-pgbench-") as name:
        folder = Path(name)
        for script, statement in (("read", _READ), ("write", _WRITE)):
            (folder / script).write_text(zipf_script(slots, cell.theta) + statement)
        command = [
            str(database.server.postgres.program("pgbench")),
            *("--no-vacuum", "--protocol=prepared", "--file=read", "--file=write", "--log"),
            f"--username={SENSOR}",
            f"--client={cell.clients}",
            f"--jobs={max(1, min(cell.clients, (os.cpu_count() or 1) // 4))}",
            f"--time={seconds}",
            f"--random-seed={seed}",
        ]
        try:
            done = subprocess.run(
                command,
                cwd=folder,
                env=database.environment(),
                capture_output=True,
                text=True,
                timeout=seconds + _GRACE_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise ServerError(f"pgbench was still waiting {_GRACE_SECONDS} s after its end.") from None
        if done.returncode:
            raise ServerError(f"pgbench failed: {done.stderr.strip()[:600]}")
        lines = [line for log in folder.glob("pgbench_log.*") for line in log.read_text().splitlines()]
    return summarize(lines, WARM_UP * seconds)


def summarize(lines: list[str], warm_up_seconds: float) -> Timing:
    """A line is: client, number, microseconds taken, script, and the end in seconds and microseconds."""
    if failures := sum("failed" in line for line in lines):
        raise ServerError(f"{failures} one-row transactions ended in a deadlock or a serialization failure.")
    if not lines:
        raise ServerError("pgbench finished no transaction. Give it more --seconds.")
    _, _, taken, script, seconds, microseconds = np.loadtxt(lines, dtype=np.int64, ndmin=2).T
    began = seconds * 10**6 + microseconds - taken
    # pgbench lets running transactions finish, so the load was whole only until the last one began.
    start = began.min() + warm_up_seconds * 10**6
    if began.max() <= start:  # so slow that nothing began after the warm-up: judge the whole run
        counted, span = taken, (began + taken).max() - began.min()
    else:
        counted, span = taken[began > start], began.max() - start
    return Timing(
        len(counted) * 10**6 / float(span), float(np.percentile(counted, 99)) / 1000, int(script.sum())
    )
