"""The mutation score: of mechanical changes that the regression tests show to be bugs, how many are found."""

import random
import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from kndb_harness.errors import HarnessError
from kndb_harness.files.paths import bundled
from kndb_harness.results import Section, Table
from kndb_subjects.kndb.benchmark.edits import Edit, all_edits
from kndb_subjects.kndb.benchmark.planted import copy_of_source, found_row, hunt, mutant_in, times_table
from kndb_subjects.kndb.benchmark.sections import Bench

BAR = 0.85
_TEST_SECONDS = 45  # some twenty times what they take, so a mutant that needs longer hangs
_UNBUILT, _REFUSED, _HARMLESS = "does not compile", "cannot take its first honest writes", "passes the tests"


def _why_not(bench: Bench, source: Path) -> str | None:
    """Why the mutant does not count. The tests run in a copy, as a build is cached by its source."""
    try:
        server = mutant_in(source, bench).server()
    except HarnessError:
        return _UNBUILT
    try:
        with server, tempfile.TemporaryDirectory() as scratch:
            done = subprocess.run(
                ["make", "-s", "installcheck", f"PG_CONFIG={server.postgres.pg_config}"],
                cwd=shutil.copytree(source, Path(scratch, "tests")),
                env=server.environment() | {"MAKEFLAGS": ""},
                capture_output=True,
                timeout=_TEST_SECONDS,
            )
    except subprocess.TimeoutExpired:
        return None
    except HarnessError:
        return _REFUSED
    return None if done.returncode else _HARMLESS


def screened(bench: Bench, edit: Edit, folder: Path) -> str | None:
    """Most changes pass the tests, which an unoptimised build shows sooner. A bug is left in `folder`."""
    for flags in ("-O0", ""):
        shutil.rmtree(folder, ignore_errors=True)
        edit.apply(copy_of_source(folder, flags))
        if why := _why_not(bench, folder):
            shutil.rmtree(folder)
            return why
    return None


def score_section(bench: Bench) -> Section:
    """Draws changes until enough of them have proved to be bugs."""
    edits, seed, seconds = all_edits(bundled("extension")), bench.seeds[-1], bench.seconds or 60
    left_out: Counter[str] = Counter()
    bugs: dict[str, Path] = {}
    with tempfile.TemporaryDirectory() as scratch:
        for number, edit in enumerate(random.Random(seed).sample(edits, len(edits))):
            if why := screened(bench, edit, folder := Path(scratch, str(number))):
                left_out[why] += 1
                continue
            bugs[f"{edit} (again)" if str(edit) in bugs else str(edit)] = folder
            if len(bugs) == bench.mutants:
                break
        times = hunt(bench, bugs, seconds)
    summary = [
        ["changes that can be drawn", str(len(edits)), ""],
        *([f"drawn, and {why}", str(left_out[why]), ""] for why in (_UNBUILT, _REFUSED, _HARMLESS)),
        ["drawn, and fails the tests", str(len(times)), ""],
        found_row("of those, found", times, BAR),
    ]
    return Section(
        "score",
        "Mutation score",
        f"No corpus, one worker, {seconds:g} s for each mutant, seed {seed}.",
        [Table("Of hardened", ["measure", "value", "bar"], summary), times_table("Mutants", times)],
    )
