"""Single measurements, each one campaign with no corpus on one worker."""

import contextlib
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace

from kndb_fuzz.campaigns.campaign import measured_findings
from kndb_fuzz.campaigns.state import State
from kndb_harness.results import Finding
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.servers.postgres import find_postgres
from kndb_harness.sql.script import parse_script
from kndb_subjects.kndb.builds import build_target
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.roles import WRITER
from kndb_subjects.kndb.subject import Subject


def _findings(
    subject: Subject, state: State, seconds: float, *, guided: bool = False, jobs: int = 0
) -> Iterator[Finding]:
    for trace in (False, True):  # so that no trial's clock includes a build
        build_target(subject.target, find_postgres(subject.pg_config), trace=trace)
    return measured_findings(subject, state, seconds, guided=guided, jobs=jobs)


def campaign(subject: Subject, seed: int, seconds: float, jobs: int = 0) -> State:
    state = State(subject.target.label, seed)
    list(_findings(subject, state, seconds, jobs=jobs))
    state.kept.clear()
    return state


def time_to_kill(
    mutant: Subject, seed: int, seconds: float, guided: bool, whole: Subject | None = None
) -> float | None:
    """Until the first finding, reduced and confirmed, that the build with every guard does not share."""
    whole = whole or replace(mutant, target=replace(mutant.target, without=()))
    with whole.server(SCRIPT_SETTINGS) as server, Runner(server) as runner:
        for finding in _findings(mutant, State(mutant.target.label, seed), seconds, guided=guided):
            if not finding.flaky and not judge(runner.run(parse_script(finding.script), quick=True)):
                return finding.found_after
    return None


def sqlsmith(subject: Subject, seed: int, seconds: float) -> tuple[float, float] | None:
    """Statements a second, and the share of them that are writes. None if it is not installed."""
    if not (program := shutil.which("sqlsmith")):
        return None
    with subject.server(SCRIPT_SETTINGS) as server, tempfile.TemporaryFile("w+", errors="replace") as queries:
        target = f"--target={server.cluster.conninfo(WRITER, 'kndb')}"
        command = [program, target, f"--seed={seed}", "--exclude-catalog", "--dump-all-queries"]
        began = time.monotonic()
        with contextlib.suppress(subprocess.TimeoutExpired):
            subprocess.run(command, stdout=queries, stderr=subprocess.DEVNULL, timeout=seconds)
        took = time.monotonic() - began
        queries.seek(0)
        statements = queries.read().split(";\n")[:-1]
    writes = sum(
        bool(re.match(r"\s*(insert|update|delete|merge)\b", sql, re.IGNORECASE)) for sql in statements
    )
    return len(statements) / took, writes / max(1, len(statements))
