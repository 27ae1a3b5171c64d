"""The bugs of `kndb-fuzz bench search --parts ablation`."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from kndb_bench.ablation import Bugs, ablation_section
from kndb_harness.errors import InputError
from kndb_harness.results import Section
from kndb_subjects.contract.holes import unpack_hole
from kndb_subjects.contract.subject import ContractSubject
from kndb_subjects.kndb.benchmark.planted import apply_patch, copy_of_source
from kndb_subjects.kndb.benchmark.sections import Bench
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import EXTERNAL, Target

_SUFFIXES = (".patch", ".txt")


def bug_files(paths: Sequence[Path]) -> list[Path]:
    files = [file for path in paths for file in (sorted(path.iterdir()) if path.is_dir() else [path])]
    if not (files := [file for file in files if file.suffix in _SUFFIXES]):
        raise InputError("That part needs --bugs: patches to the extension (.patch), or holes (.txt).")
    return files


def _hole(file: Path, scratch: Path, pg_config: Path | None) -> Bugs:
    broken, mended = (
        ContractSubject(unpack_hole(file, Path(tempfile.mkdtemp(dir=scratch)), mended=fix), pg_config)
        for fix in (False, True)
    )
    return Bugs(broken, {file.stem: broken}, mended)


def _planted(patches: Sequence[Path], scratch: Path, pg_config: Path | None) -> Bugs:
    def with_patches(files: Sequence[Path]) -> Subject:
        source = copy_of_source(Path(tempfile.mkdtemp(dir=scratch), "extension"))
        for file in files:
            apply_patch(file, source)
        return Subject(Target(EXTERNAL, extension_dir=source), pg_config)

    return Bugs(
        with_patches(patches), {file.stem: with_patches([file]) for file in patches}, with_patches([])
    )


def ablation(bench: Bench, files: Sequence[Path], arms: Sequence[str]) -> Section:
    with tempfile.TemporaryDirectory() as scratch:
        groups = [_hole(file, Path(scratch), bench.pg_config) for file in files if file.suffix == ".txt"]
        if patches := [file for file in files if file.suffix == ".patch"]:
            groups.append(_planted(patches, Path(scratch), bench.pg_config))
        return ablation_section(groups, arms, bench.seeds, bench.seconds or 60, bench.on_trial)
