"""How soon the search finds bugs that have been put into copies of `hardened`.

A bug is either a patch, or for the mutation score a mechanical change that fails the regression tests.
"""

import random
import shutil
import subprocess
import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from kndb_harness.errors import HarnessError, InputError, SetupError
from kndb_harness.files.paths import bundled
from kndb_harness.results import Section, Table
from kndb_subjects.kndb.benchmark.edits import Edit, all_edits
from kndb_subjects.kndb.benchmark.sections import Bench, against, measures
from kndb_subjects.kndb.benchmark.trials import time_to_kill
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import EXTERNAL, Target

PLANTED_BAR, SCORE_BAR = 0.75, 0.85
_TEST_SECONDS = 45  # some twenty times what they take, so a mutant that needs longer hangs
_UNBUILT, _REFUSED, _HARMLESS = "does not compile", "cannot take its first honest writes", "passes the tests"
Times = Mapping[str, float | None]


def copy_of_source(folder: Path, flags: str = "") -> Path:
    """Without -Werror, as a bug may well leave a variable unused."""
    shutil.copytree(bundled("extension"), folder)
    with (folder / "compiler.mk").open("a") as makefile:
        makefile.write(f"override CFLAGS += -w {flags}\n")
    return folder


def apply_patch(patch: Path, folder: Path) -> None:
    if not shutil.which("patch"):
        raise SetupError("patch is not installed. Install it (Debian: apt-get install patch).")
    command = ["patch", "--batch", "--forward", "--strip=1", f"--input={patch.absolute()}"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        said = " ".join((done.stdout + done.stderr).split())[:200]
        raise InputError(f"{patch}: does not apply inside extension/ with patch -p1: {said}")


def mutant_in(source: Path, bench: Bench) -> Subject:
    return Subject(Target(EXTERNAL, extension_dir=source), bench.pg_config)


def hunt(bench: Bench, sources: Mapping[str, Path], seconds: float) -> Times:
    """Each has a seed of its own, or one lucky script would count for many."""
    whole, first = Subject(Target("hardened"), bench.pg_config), 1000 * bench.seeds[-1]
    trials = [
        (mutant_in(source, bench), seed, seconds, False, whole)
        for seed, source in enumerate(sources.values(), first)
    ]
    return dict(zip(sources, bench.each(time_to_kill, trials), strict=True))


def found_row(label: str, times: Times, bar: float) -> list[str]:
    found = sum(time is not None for time in times.values())
    return [label, f"{found} ({found / len(times):.0%})", against(f"{bar:.0%}", found >= bar * len(times))]


def times_table(title: str, times: Times) -> Table:
    rows = [[name, "not found" if time is None else f"{time:.1f}"] for name, time in times.items()]
    return Table(title, ["change", "seconds"], rows)


def planted_section(bench: Bench, patches: Sequence[Path]) -> Section:
    seconds = bench.seconds or 180
    with tempfile.TemporaryDirectory() as scratch:
        sources = {}
        for number, patch in enumerate(patches):
            source = copy_of_source(Path(scratch, str(number)))
            apply_patch(patch, source)
            sources[f"{patch.parent.name}/{patch.stem}"] = source
        times = hunt(bench, sources, seconds)
    summary = measures("In hardened", [["bugs", str(len(times)), ""], found_row("found", times, PLANTED_BAR)])
    method = f"No corpus, one worker, {seconds:g} s for each bug, seed {bench.seeds[-1]}."
    return Section("planted", "Planted bugs", method, [summary, times_table("Bugs", times)])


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
    rows = [
        ["changes that can be drawn", str(len(edits)), ""],
        *([f"drawn, and {why}", str(left_out[why]), ""] for why in (_UNBUILT, _REFUSED, _HARMLESS)),
        ["drawn, and fails the tests", str(len(times)), ""],
        found_row("of those, found", times, SCORE_BAR),
    ]
    method = f"No corpus, one worker, {seconds:g} s for each mutant, seed {seed}."
    tables = [measures("Of hardened", rows), times_table("Mutants", times)]
    return Section("score", "Mutation score", method, tables)
