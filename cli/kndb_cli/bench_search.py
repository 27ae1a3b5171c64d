"""`kndb-fuzz bench search`: how good the fuzzer is."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import click

from kndb_bench.ablation import ARMS, Bugs, ablation_section
from kndb_bench.extras import special_functions
from kndb_cli.options import Several, duration, words
from kndb_cli.publishing import begin, markdown_option, publish, report_options
from kndb_harness.errors import InputError
from kndb_harness.results import Section
from kndb_subjects.contract.benchmark import wide_section
from kndb_subjects.contract.holes import unpack_hole
from kndb_subjects.contract.subject import ContractSubject
from kndb_subjects.kndb.benchmark.planted import apply_patch, copy_of_source, planted_section, score_section
from kndb_subjects.kndb.benchmark.sections import Bench
from kndb_subjects.kndb.benchmark.trials import campaign
from kndb_subjects.kndb.guards import guards_of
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


def _wide(bench: Bench) -> Section:
    hardened, seconds = Subject(Target("hardened"), bench.pg_config), bench.seconds or 30
    return wide_section(
        lambda seed: campaign(hardened, seed, seconds, 1).stats, bench.seeds, seconds, bench.pg_config
    )


_PARTS: dict[str, Callable[[Bench], Section]] = {
    "rate": Bench.rate,
    "spending": Bench.spending,
    "wide": _wide,
    "kills": Bench.kills,
    "causes": Bench.causes,
    "score": score_section,
}


@click.command()
@click.option(
    "--parts",
    type=Several(click.Choice([*_PARTS, "planted", "ablation"])),
    default=",".join(_PARTS),
    show_default=True,
)
@click.option(
    "--seeds", type=click.IntRange(1), default=5, show_default=True, help="Use the seeds 1 to this."
)
@click.option(
    "--time",
    "seconds",
    type=duration,
    help="Limit of a trial.  [default: rate, wide 30s; score, ablation 1m; spending, planted 3m; kills 5m; "
    "causes 10m]",
)
@click.option(
    "--builds", type=Several(click.Choice(["hardened", "paper"])), default="hardened,paper", show_default=True
)
@click.option("--guards", multiple=True, metavar="G,G", help="Kill only these mutants.")
@click.option(
    "--mutants",
    type=click.IntRange(1),
    default=Bench.mutants,
    show_default=True,
    help="Bugs for the mutation score, drawn by the last seed.",
)
@click.option(
    "--bugs",
    multiple=True,
    type=click.Path(exists=True, path_type=Path),
    help="A patch to the extension, for the ablation also a schema with a hole, or a folder of them.",
)
@click.option(
    "--signals",
    type=Several(click.Choice(list(ARMS))),
    default=",".join(ARMS),
    show_default=True,
    help="The arms of the ablation.",
)
@click.option("--jobs", type=click.IntRange(1), default=1, show_default=True, help="Trials to run at a time.")
@markdown_option
@report_options("bench-search")
def search(
    parts: tuple[str, ...],
    seeds: int,
    seconds: float | None,
    builds: tuple[str, ...],
    guards: tuple[str, ...],
    mutants: int,
    bugs: tuple[Path, ...],
    signals: tuple[str, ...],
    jobs: int,
    markdown: bool,
    out: Path,
    pg_config: Path | None,
) -> None:
    """Measure the fuzzer: its rate on KNDB and on a wide schema, its kills, causes and mutation score."""
    for guard in words(guards):
        if not any(guard in guards_of(build) for build in builds):
            raise InputError(f"There is no guard {guard!r} in {' or '.join(builds)}.")
    if "ablation" in parts:
        special_functions()
    files = bug_files(bugs) if {"planted", "ablation"} & set(parts) else []
    measures = _PARTS | {
        "planted": lambda bench: planted_section(bench, files),
        "ablation": lambda bench: ablation(bench, files, signals),
    }
    _, results = begin(out, pg_config)

    def on_trial(done: int, total: int) -> None:
        if done % 10 == 0 or total <= 40:
            click.echo(f"  {done} of {total} trials", err=True)

    bench = Bench(range(1, seeds + 1), seconds, jobs, builds, words(guards), pg_config, on_trial, mutants)
    for part in parts:
        click.echo(f"Measuring {part} ...", err=True)
        results.sections.append(measures[part](bench))
    publish(results, out, markdown=markdown)
