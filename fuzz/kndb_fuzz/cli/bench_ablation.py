"""The bugs and the arms of `kndb-fuzz bench search --parts ablation`."""

import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from kndb_fuzz.campaigns.ablation import Bug, ablation_section
from kndb_fuzz.cli.options import chosen
from kndb_fuzz.searching.signals import SIGNALS
from kndb_harness.errors import InputError
from kndb_harness.results import Section
from kndb_subjects.contract.holes import unpack_hole
from kndb_subjects.contract.subject import ContractSubject
from kndb_subjects.kndb.benchmark.planted import patched
from kndb_subjects.kndb.benchmark.sections import Bench
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import EXTERNAL, Target

UNGUIDED = "none"
_SUFFIXES = (".patch", ".txt")


def arms_named(names: Iterable[str]) -> dict[str, frozenset[str]]:
    """An arm is signals with `+` between them."""
    return {
        name: frozenset(chosen("signal", name.split("+"), (UNGUIDED, *SIGNALS))) - {UNGUIDED}
        for name in names
    }


def bug_files(paths: Sequence[Path]) -> list[Path]:
    files = [file for path in paths for file in (sorted(path.iterdir()) if path.is_dir() else [path])]
    if not (files := [file for file in files if file.suffix in _SUFFIXES]):
        raise InputError("That part needs --bugs: patches to the extension (.patch), or holes (.txt).")
    return files


def _bug(file: Path, folder: Path, pg_config: Path | None) -> Bug:
    if file.suffix == ".txt":
        broken, mended = (unpack_hole(file, folder / str(fix), mended=fix) for fix in (False, True))
        return Bug(file.stem, ContractSubject(broken, pg_config), ContractSubject(mended, pg_config))
    source = patched(file, folder)
    whole = Subject(Target("hardened"), pg_config)
    return Bug(file.stem, replace(whole, target=Target(EXTERNAL, extension_dir=source)), whole)


def ablation(bench: Bench, files: Sequence[Path], arms: dict[str, frozenset[str]]) -> Section:
    with tempfile.TemporaryDirectory() as scratch:
        bugs = [_bug(file, Path(scratch, str(n)), bench.pg_config) for n, file in enumerate(files)]
        return ablation_section(bugs, arms, bench.seeds, bench.seconds or 60, bench.on_trial)
