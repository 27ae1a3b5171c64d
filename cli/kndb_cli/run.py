"""`kndb-fuzz run`: turns options into a call of `run_campaign`."""

import contextlib
import signal
import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from kndb_cli.options import (
    FILE,
    FOLDER,
    chosen,
    duration,
    invariants_named,
    invariants_option,
    subject_from_options,
    subject_options,
    words,
)
from kndb_cli.settings import load_settings
from kndb_fuzz.campaigns.job import Extras, run_campaign
from kndb_fuzz.campaigns.outcome import EXIT_CODES
from kndb_fuzz.splicing.reading import read_folders
from kndb_fuzz.subject import Subject
from kndb_harness.errors import InputError
from kndb_harness.results import Outcome, Results, Section
from kndb_harness.servers.postgres import find_postgres
from kndb_reports.terminal import plain
from kndb_subjects.contract.subject import ContractSubject
from kndb_subjects.kndb.attacks.callbacks import callback_section
from kndb_subjects.kndb.attacks.experiments import experiment_section
from kndb_subjects.kndb.attacks.mutants import guard_section
from kndb_subjects.kndb.roles import ATTACKERS, attacker_named
from kndb_subjects.kndb.subject import Subject as Kndb
from kndb_subjects.kndb.targets import BUILT_IN, Target


@click.command()
@subject_options
@click.option(
    "--compare", multiple=True, metavar="T,T", help="Further columns, or none.  [default: the other targets]"
)
@click.option("--time", "seconds", type=duration, help="How long to fuzz, such as 90s or 8h.  [default: 60s]")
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
# Every search is deep, but scripts may still say it.
@click.option("--deep", is_flag=True, hidden=True, expose_value=False)
@click.option(
    "--config",
    type=FILE,
    is_eager=True,
    expose_value=False,
    callback=load_settings,
    help="A TOML file with a [tool.kndb-fuzz] table.  [default: pyproject.toml]",
)
def run(**options: Any) -> int:
    """Run the attacks, the corpus and the fuzzer, and write the report."""
    stop = threading.Event()
    with contextlib.ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            earlier = signal.signal(number, lambda *_: stop.set())
            stack.callback(signal.signal, number, earlier)
        results = _campaign(console=Console(), stop=stop, **options)
    return EXIT_CODES[results.outcome or Outcome.INCONCLUSIVE]


def results_of(arguments: list[str]) -> Results:
    """What `kndb-fuzz run` finds with those arguments. Nothing is printed."""
    with run.make_context("kndb-fuzz run", arguments) as context:
        results: Results = subject_from_options(_campaign)(console=Console(quiet=True), **context.params)
    return results


def _campaign(
    subject: Subject,
    console: Console,
    compare: tuple[str, ...],
    seconds: float | None,
    cases: int | None,
    roles: tuple[str, ...],
    invariants: tuple[str, ...],
    no_attacks: bool,
    no_corpus: bool,
    corpora: tuple[Path, ...],
    donors: tuple[Path, ...],
    thorough: bool,
    sanitize: bool,
    **unchanged: Any,
) -> Results:
    scope = invariants_named(invariants, subject)
    others: list[Subject] = []
    extras: Extras = {}
    if isinstance(subject, Kndb):
        kndb = replace(subject, roles=_attackers(roles), invariants=scope)
        if sanitize and not kndb.target.is_ours:
            raise InputError("--sanitize works only on the targets hardened and paper.")
        others += (replace(kndb, target=target) for target in _comparisons(words(compare), kndb.target))
        extras = _extras(kndb, audit=not no_attacks and kndb.target.is_ours, thorough=thorough)
        subject = replace(kndb, sanitize=sanitize)
    else:
        assert isinstance(subject, ContractSubject)
        if sanitize or thorough or words(compare) not in ((), ("none",)):
            raise InputError(
                "--sanitize, --thorough and --compare are about KNDB. Leave them out with --contract."
            )
        subject = replace(subject, roles=chosen("actor", roles, subject.roles), invariants=scope)
    if donors:
        reading = read_folders(donors)
        console.print(plain(reading.summary()), soft_wrap=True)
        subject = replace(subject, passages=reading.passages)
    seconds, cases = _one_limit(seconds, cases)
    return run_campaign(
        subject,
        seconds=seconds,
        cases=cases,
        attacks=not no_attacks,
        corpus=[] if no_corpus else [*subject.corpus_folders, *corpora],
        compare=others,
        extras=extras,
        console=console,
        **unchanged,
    )


def _attackers(names: tuple[str, ...]) -> tuple[str, ...]:
    named = {attacker_named(name) for name in words(names)}
    return tuple(role for role in ATTACKERS if role in named or not named)


def _comparisons(names: tuple[str, ...], subject: Target) -> list[Target]:
    if names == ("none",):
        return []
    others = [Target(name) for name in names or BUILT_IN if names or name != subject.name]
    return [target for target in others if target != subject]


def _extras(subject: Kndb, *, audit: bool, thorough: bool) -> Extras:
    postgres = find_postgres(subject.pg_config)
    extras: dict[str, Callable[[], tuple[Section, bool]]] = {}
    if audit:
        extras["Callback audit"] = lambda: (callback_section(postgres, target=subject.target), True)
    if thorough:
        extras["Disable-and-test"] = lambda: guard_section(postgres)
        extras["The paper's experiments"] = lambda: experiment_section(postgres)
    return extras


def _one_limit(seconds: float | None, cases: int | None) -> tuple[float | None, int | None]:
    """The command line overrides the settings file."""
    if seconds is None or cases is None:
        return seconds, cases
    source = click.get_current_context().get_parameter_source
    if source("seconds") == source("cases"):
        raise InputError("Give --time or --cases, not both.")
    if source("seconds") == click.core.ParameterSource.COMMANDLINE:
        return seconds, None
    return None, cases
