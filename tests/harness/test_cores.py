"""Workers keep to a core each, and never share one that they have claimed."""

import os
import subprocess
import sys

from kndb_harness.files.paths import scratch_root

WORKER = """
import os, sys
os.sched_setaffinity(0, range(os.cpu_count()))
from kndb_harness.servers.cores import keep_to_one_core
cores = len(os.sched_getaffinity(0))
keep_to_one_core()
print(cores, *os.sched_getaffinity(0), flush=True)
sys.stdin.read()
"""


def test_two_workers_take_two_cores(request):
    cache = scratch_root() / f"kndb-cores-{os.getpid()}"
    request.addfinalizer(lambda: subprocess.run(["rm", "-rf", cache], check=True))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command, env = [sys.executable, "-c", WORKER], os.environ | {"KNDB_CACHE_DIR": str(cache)}
    with (
        subprocess.Popen(command, env=env, **pipes) as one,
        subprocess.Popen(command, env=env, **pipes) as other,
    ):
        (cores, *first), (_, *second) = (worker.stdout.readline().split() for worker in (one, other))
    assert (len(first), len(second), first == second) == (1, 1, cores == "1")
