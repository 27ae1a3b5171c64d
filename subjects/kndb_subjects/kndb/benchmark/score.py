"""The mutation score: of mechanical changes that the regression tests show to be bugs, how many are found."""

import random
import shutil
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from kndb_harness.errors import HarnessError
from kndb_harness.files.paths import bundled
from kndb_harness.results import Section, Table
from kndb_subjects.kndb.benchmark.edits import Edit, all_edits
from kndb_subjects.kndb.benchmark.trials import time_to_kill
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import EXTERNAL, Target

BAR = 0.85
_TEST_SECONDS = 45  # some twenty times what they take, so a mutant that needs longer hangs
_UNUSABLE, _HARMLESS = "does not build or start", "passes the tests"


def _fails_the_tests(mutant: Subject, source: Path) -> bool:
    """They run in a copy, as their output would change the source that a build is cached by."""
    with mutant.server() as server, tempfile.TemporaryDirectory() as scratch:
        command = ["make", "-s", "installcheck", f"PG_CONFIG={server.postgres.pg_config}"]
        try:
            done = subprocess.run(
                command,
                cwd=shutil.copytree(source, Path(scratch, "tests")),
                env=server.environment() | {"MAKEFLAGS": ""},
                capture_output=True,
                timeout=_TEST_SECONDS,
            )
        except subprocess.TimeoutExpired:
            return True
    return done.returncode != 0


def _try(edit: Edit, whole: Subject, seed: int, seconds: float) -> str | float | None:
    """Why the mutant does not count; or the seconds until it was found, if it was."""
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(shutil.copytree(bundled("extension"), Path(scratch, "extension")))
        edit.apply(source)
        mutant = replace(whole, target=Target(EXTERNAL, extension_dir=source))
        try:
            if not _fails_the_tests(mutant, source):
                return _HARMLESS
        except HarnessError:
            return _UNUSABLE
        return time_to_kill(mutant, seed, seconds, True, whole)


def score_section(
    whole: Subject, seed: int, wanted: int, seconds: float, on_trial: Callable[[int, int], None]
) -> Section:
    """Draws changes until `wanted` of them have proved to be bugs."""
    edits = all_edits(bundled("extension"))
    left_out: Counter[str] = Counter()
    times: dict[Edit, float | None] = {}
    for edit in random.Random(seed).sample(edits, len(edits)):
        outcome = _try(edit, whole, seed, seconds)
        if isinstance(outcome, str):
            left_out[outcome] += 1
            continue
        times[edit] = outcome
        on_trial(len(times), wanted)
        if len(times) == wanted:
            break
    found = sum(time is not None for time in times.values())
    met = "met" if found >= BAR * len(times) else "missed"
    summary = [
        ["changes that can be drawn", str(len(edits)), ""],
        *([f"drawn, and {why}", str(left_out[why]), ""] for why in (_UNUSABLE, _HARMLESS)),
        ["drawn, and fails the tests", str(len(times)), ""],
        ["of those, found", f"{found} ({found / len(times):.0%})", f"{BAR:.0%}: {met}"],
    ]
    each = [[str(edit), "not found" if time is None else f"{time:.1f}"] for edit, time in times.items()]
    return Section(
        "score",
        "Mutation score",
        f"No corpus, one worker, {seconds:g} s for each mutant, seed {seed}.",
        [
            Table("Of hardened", ["measure", "value", "bar"], summary),
            Table("Mutants", ["change", "seconds"], each),
        ],
    )
