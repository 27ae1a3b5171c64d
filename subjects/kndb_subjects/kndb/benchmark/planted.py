"""How soon the search finds bugs that have been put into copies of `hardened`."""

import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from kndb_harness.errors import InputError, SetupError
from kndb_harness.files.paths import bundled
from kndb_harness.results import Section, Table
from kndb_subjects.kndb.benchmark.sections import Bench
from kndb_subjects.kndb.benchmark.trials import time_to_kill
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import EXTERNAL, Target

BAR = 0.75
Times = Mapping[str, float | None]


def copy_of_source(folder: Path, flags: str = "") -> Path:
    """Without -Werror, as a bug may well leave a variable unused."""
    shutil.copytree(bundled("extension"), folder)
    with (folder / "compiler.mk").open("a") as makefile:
        makefile.write(f"override CFLAGS += -w {flags}\n")
    return folder


def patched(patch: Path, folder: Path) -> Path:
    apply_patch(patch, copy_of_source(folder))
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
    return [
        label,
        f"{found} ({found / len(times):.0%})",
        f"{bar:.0%}: {'met' if found >= bar * len(times) else 'missed'}",
    ]


def times_table(title: str, times: Times) -> Table:
    rows = [[name, "not found" if time is None else f"{time:.1f}"] for name, time in times.items()]
    return Table(title, ["change", "seconds"], rows)


def planted_section(bench: Bench, patches: Sequence[Path]) -> Section:
    seconds = bench.seconds or 180
    with tempfile.TemporaryDirectory() as scratch:
        sources = {
            f"{patch.parent.name}/{patch.stem}": patched(patch, Path(scratch, str(number)))
            for number, patch in enumerate(patches)
        }
        times = hunt(bench, sources, seconds)
    summary = [["bugs", str(len(times)), ""], found_row("found", times, BAR)]
    return Section(
        "planted",
        "Planted bugs",
        f"No corpus, one worker, {seconds:g} s for each bug, seed {bench.seeds[-1]}.",
        [Table("In hardened", ["measure", "value", "bar"], summary), times_table("Bugs", times)],
    )
