"""Run as a program beside each cluster: when its standard input closes, stop the server and delete it.

The pipe closes however the parent ends, kill -9 included, so no server outlives the command. It imports
only the standard library, to start fast.
"""

import contextlib
import os
import shutil
import signal
import sys
import time
from pathlib import Path


def _stop(data: Path) -> None:
    pid_file = data / "postmaster.pid"
    with contextlib.suppress(OSError, ValueError, IndexError):
        pid = int(pid_file.read_text().split()[0])
        os.kill(pid, signal.SIGQUIT)
        deadline = time.monotonic() + 10
        while pid_file.exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        if pid_file.exists():
            os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    orderly = sys.stdin.buffer.read()
    if not orderly:
        time.sleep(0.5)  # a server launched a moment ago has yet to write its pid file
        _stop(Path(sys.argv[1], "data"))
    shutil.rmtree(sys.argv[1], ignore_errors=True)
