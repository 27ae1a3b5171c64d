"""`kndb-fuzz run`: turns options into a plan for the main job."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import click

from kndb_fuzz.campaigns.campaign import Budget
from kndb_fuzz.campaigns.corpus import load_corpus
from kndb_fuzz.campaigns.standing import load_baseline
from kndb_fuzz.cli.job import Plan, run_job
from kndb_fuzz.cli.options import (
    FILE,
    FOLDER,
    Duration,
    chosen,
    invariants_named,
    invariants_option,
    subject_options,
    words,
)
from kndb_fuzz.cli.settings import load_settings
from kndb_fuzz.splicing.reading import read_folders
from kndb_fuzz.subject import Subject
from kndb_harness.errors import InputError
from kndb_harness.files.paths import bundled
from kndb_harness.results import Section
from kndb_harness.servers.postgres import find_postgres
from kndb_subjects.contract.subject import ContractSubject
from kndb_subjects.kndb.attacks.callbacks import callback_section
from kndb_subjects.kndb.attacks.experiments import experiment_section
from kndb_subjects.kndb.attacks.mutants import guard_section
from kndb_subjects.kndb.roles import ATTACKERS, attacker_named
from kndb_subjects.kndb.subject import Subject as Kndb
from kndb_subjects.kndb.targets import BUILT_IN, Target

_DEFAULT_SECONDS = 60


@click.command()
@subject_options
@click.option(
    "--compare", multiple=True, metavar="T,T", help="Further columns, or none.  [default: the other targets]"
)
@click.option(
    "--time", "seconds", type=Duration(), help="How long to fuzz, such as 90s or 8h.  [default: 60s]"
)
@click.option("--cases", type=click.IntRange(0), help="Fuzz this many scripts, in place of a time limit.")
@click.option("--seed", type=int, help="[default: random]")
@click.option(
    "--jobs", type=click.IntRange(1, 256), default=1, show_default=True, help="Workers, each with a server."
)
@click.option(
    "--as",
    "roles",
    multiple=True,
    metavar="ROLE",
    help="Limit the attacker to this actor of the contract; for KNDB, to writer, sensor, operator or owner.",
)
@invariants_option
@click.option("--no-attacks", is_flag=True, help="Leave out the known attacks.")
@click.option("--no-corpus", is_flag=True, help="Neither replay nor mutate any corpus.")
@click.option(
    "--corpus", "corpora", type=FOLDER, multiple=True, help="A folder of your own scripts, besides ours."
)
@click.option(
    "--splice",
    "donors",
    type=FOLDER,
    multiple=True,
    help="A folder of any SQL, whose statements are turned on the subject and spliced into scripts.",
)
@click.option(
    "--baseline",
    type=click.Path(path_type=Path),
    help="An earlier results.json. Its escapes do not fail the run.",
)
@click.option(
    "--out", type=FOLDER, default="kndb-out/run", show_default=True, help="Where the report and the state go."
)
@click.option("--resume", is_flag=True, help="Go on from the state in the output folder, if there is any.")
@click.option("--scheduler", metavar="ADDRESS", help="Fuzz on the workers of this Dask scheduler.")
@click.option(
    "--thorough", is_flag=True, help="Add disable-and-test and the paper's experiments to the report."
)
@click.option(
    "--sanitize", is_flag=True, help="Fuzz a build with UBSan, and rebuild cached relations all the time."
)
@click.option(
    "--deep", is_flag=True, hidden=True, expose_value=False
)  # every search is, but scripts may still say it
@click.option(
    "--config",
    type=FILE,
    is_eager=True,
    expose_value=False,
    callback=load_settings,
    help="A TOML file with a [tool.kndb-fuzz] table.  [default: pyproject.toml]",
)
def run(
    subject: Subject,
    compare: tuple[str, ...],
    seconds: float | None,
    cases: int | None,
    seed: int | None,
    jobs: int,
    roles: tuple[str, ...],
    invariants: tuple[str, ...],
    no_attacks: bool,
    no_corpus: bool,
    corpora: tuple[Path, ...],
    donors: tuple[Path, ...],
    baseline: Path | None,
    out: Path,
    resume: bool,
    scheduler: str | None,
    thorough: bool,
    sanitize: bool,
) -> int:
    """Run the attacks, the corpus and the fuzzer, and write the report."""
    scope = invariants_named(invariants, subject)
    others: list[Subject] = []
    extras: dict[str, Callable[[], tuple[Section, bool]]] = {}
    if isinstance(subject, Kndb):
        if sanitize and not subject.target.is_ours:
            raise InputError("--sanitize works only on the targets hardened and paper.")
        named = {attacker_named(name) for name in words(roles)}
        attackers = tuple(role for role in ATTACKERS if role in named or not named)
        kndb = replace(subject, roles=attackers, invariants=scope)
        others += (replace(kndb, target=target) for target in _comparisons(words(compare), kndb.target))
        extras = _extras(kndb, audit=not no_attacks and kndb.target.is_ours, thorough=thorough)
        subject, corpora = replace(kndb, sanitize=sanitize), (bundled("corpus"), *corpora)
    else:
        assert isinstance(subject, ContractSubject)
        if sanitize or thorough or words(compare) not in ((), ("none",)):
            raise InputError(
                "--sanitize, --thorough and --compare are about KNDB. Leave them out with --contract."
            )
        subject = replace(subject, roles=chosen("actor", roles, subject.roles), invariants=scope)
    corpus = [] if no_corpus else load_corpus(corpora, subject.cast)
    plan = Plan(
        subject=subject,
        judged=replace(subject, sanitize=False) if isinstance(subject, Kndb) else subject,
        compare=others,
        budget=_budget(seconds, cases),
        seed=seed,
        jobs=jobs,
        attacks=not no_attacks,
        corpus=[entry for entry in corpus if subject.attacker_in(entry.script) in subject.roles],
        baseline=load_baseline(baseline) if baseline else None,
        out=out,
        resume=resume,
        scheduler=scheduler,
        extras=extras,
    )
    if donors:
        reading = read_folders(donors)
        click.echo(reading.summary())
        plan = replace(plan, subject=replace(subject, passages=reading.passages))
    return run_job(plan)


def _comparisons(names: tuple[str, ...], subject: Target) -> list[Target]:
    if names == ("none",):
        return []
    others = [Target(name) for name in names or BUILT_IN if names or name != subject.name]
    return [target for target in others if target != subject]


def _extras(subject: Kndb, *, audit: bool, thorough: bool) -> dict[str, Callable[[], tuple[Section, bool]]]:
    postgres = find_postgres(subject.pg_config)
    extras: dict[str, Callable[[], tuple[Section, bool]]] = {}
    if audit:
        extras["Callback audit"] = lambda: (callback_section(postgres, target=subject.target), True)
    if thorough:
        extras["Disable-and-test"] = lambda: guard_section(postgres)
        extras["The paper's experiments"] = lambda: experiment_section(postgres)
    return extras


def _budget(seconds: float | None, cases: int | None) -> Budget:
    if seconds is not None and cases is not None:
        source = click.get_current_context().get_parameter_source
        if source("seconds") == source("cases"):
            raise InputError("Give --time or --cases, not both.")
        if source("seconds") == click.core.ParameterSource.COMMANDLINE:
            cases = None
    if cases is not None:
        return Budget(math.inf, cases)
    return Budget(_DEFAULT_SECONDS if seconds is None else seconds)
