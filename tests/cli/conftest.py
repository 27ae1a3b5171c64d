import contextlib
import json
import os
import subprocess
import sys
import time
import uuid

import psutil
import pytest


class Command:
    """Runs kndb-fuzz as a user would, in an empty folder, and can tell which processes are its own."""

    def __init__(self, folder):
        self.folder = folder
        self.mark = uuid.uuid4().hex
        self.env = {**os.environ, "KNDB_TEST_MARK": self.mark}

    def start(self, *words, **options):
        command = [sys.executable, "-m", "kndb_fuzz", *map(str, words)]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "env": self.env, **options}
        return subprocess.Popen(command, cwd=self.folder, text=True, stdin=subprocess.DEVNULL, **options)

    def __call__(self, *words, expect, **variables):
        process = self.start(*words, env=self.env | variables)
        output = process.communicate(timeout=500)[0]
        assert process.returncode == expect, output
        assert "Traceback" not in output, output
        return output

    def read(self, name="results.json", out="out"):
        return json.loads((self.folder / out / name).read_text())

    def processes(self):
        """A server overwrites its environment with its title, so it is known by its keeper's folder."""
        everyone = list(psutil.process_iter(["environ", "cmdline", "cwd", "status"]))
        marked = [p for p in everyone if (p.info["environ"] or {}).get("KNDB_TEST_MARK") == self.mark]
        folders = tuple(
            p.info["cmdline"][-1] for p in marked if "keeper.py" in " ".join(p.info["cmdline"] or ())
        )
        servers = [p for p in everyone if folders and (p.info["cwd"] or "").startswith(folders)]
        return marked + servers, folders

    @staticmethod
    def wait_for(condition, what):
        deadline = time.monotonic() + 240
        while not (answer := condition()):
            assert time.monotonic() < deadline, f"gave up waiting for {what}"
            time.sleep(0.1)
        return answer

    def wait_until_gone(self, processes, folders):
        def alive(process):
            try:
                return process.status() != psutil.STATUS_ZOMBIE
            except psutil.Error:
                return False

        assert folders
        self.wait_for(lambda: not any(map(alive, processes)), "its processes to end")
        assert not any(map(os.path.exists, folders))


@pytest.fixture
def kndb(tmp_path):
    command = Command(tmp_path)
    yield command
    for process in command.processes()[0]:
        if "keeper.py" not in " ".join(process.info["cmdline"] or ()):
            with contextlib.suppress(psutil.Error):
                process.terminate()
