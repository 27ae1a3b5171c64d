"""Keeps a process and the servers that it starts on one core.

A runner and its server take turns, thousands of times a second. Waking a second core for each turn can cost
as much as the turn itself, above all in a virtual machine.
"""

import contextlib
import fcntl
import os

import psutil

from kndb_harness.errors import SetupError
from kndb_harness.files.paths import cache_root


def keep_to_one_core() -> None:
    """One that no other process of ours has claimed. If there is none, the scheduler goes on choosing."""
    if not hasattr(os, "sched_setaffinity") or len(cores := os.sched_getaffinity(0)) < 2:
        return
    # The present core first: processes that cannot see each other's claims then still spread out.
    present = psutil.Process().cpu_num()
    with contextlib.suppress(OSError, SetupError):
        for core in sorted(cores, key=lambda core: (core < present, core)):
            claim = os.open(cache_root() / f"core-{core}.lock", os.O_CREAT | os.O_RDWR, 0o600)
            try:
                fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)  # until this process ends
            except OSError:
                os.close(claim)
            else:
                return os.sched_setaffinity(0, {core})
