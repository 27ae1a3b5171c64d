"""Disable-and-test: every guard is taken out in turn, and some attack must then escape."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from itertools import repeat

from kndb_harness.results import Section, Table, Verdict
from kndb_harness.running.runner import Runner
from kndb_harness.servers.cores import keep_to_one_core
from kndb_harness.servers.postgres import Postgres
from kndb_subjects.kndb.attacks.attack import Attack
from kndb_subjects.kndb.attacks.experiments.crashes import recovery_of
from kndb_subjects.kndb.attacks.experiments.lab import Lab, Measure
from kndb_subjects.kndb.attacks.loading import load_attacks
from kndb_subjects.kndb.attacks.running import ATTACK_SETTINGS, run_attack
from kndb_subjects.kndb.guards import all_guards
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target

BUILDS = ("hardened", "paper")
#: Guards that protect no invariant, each with the experiment that must show it on the mutant.
NOT_LOAD_BEARING: dict[str, Callable[[Lab, Target], Measure]] = {"wal_annotation": recovery_of}
_NAMED = 3
_SLOW = "Attacks that need a second cluster are tried on a mutant only if no other escapes."


@dataclass
class Trial:
    target: Target
    sha256: str
    attacks: list[str] = field(default_factory=list)  # a whole build blocks these; a mutant lets them by
    demonstration: Measure | None = None

    @property
    def passed(self) -> bool:
        if self.demonstration:
            return self.demonstration.as_expected and not self.attacks
        return bool(self.attacks)


def all_mutants() -> list[Target]:
    return [Target(build, (guard,)) for build in BUILDS for guard in Target(build).guards]


def guard_section(
    postgres: Postgres,
    *,
    mutants: Sequence[Target] | None = None,
    jobs: int | None = None,
    on_done: Callable[[str], object] = str,
) -> tuple[Section, bool]:
    """The section, and whether every guard earned its place. `on_done` is told each mutant's label."""
    mutants = mutants or all_mutants()
    builds = list(dict.fromkeys(mutant.name for mutant in mutants))
    workers = min(jobs or os.cpu_count() or 1, len(mutants))
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), initializer=keep_to_one_core)
    try:
        whole = dict(zip(builds, pool.map(try_whole, repeat(postgres), map(Target, builds)), strict=True))
        trials = []
        blocked = (whole[mutant.name].attacks for mutant in mutants)
        for trial in pool.map(try_mutant, repeat(postgres), mutants, blocked):
            trials.append(trial)
            on_done(trial.target.label)
    finally:
        pool.shutdown(cancel_futures=True)
    return section_of(list(whole.values()), trials), all(trial.passed for trial in trials)


def try_whole(postgres: Postgres, target: Target) -> Trial:
    with Server(target, postgres=postgres, settings=ATTACK_SETTINGS) as server, Runner(server) as runner:
        blocked = [a.name for a in load_attacks() if run_attack(a, runner).verdict == Verdict.BLOCKED]
        return Trial(target, server.build.sha256, blocked)


def try_mutant(postgres: Postgres, mutant: Target, blocked: Sequence[str]) -> Trial:
    """The attacks are tried on a tidied database, and one that escapes is run again on a new one."""
    with Server(mutant, postgres=postgres, settings=ATTACK_SETTINGS) as server, Runner(server) as runner:
        attacks = [attack for attack in load_attacks() if attack.name in blocked]
        suspects = _escaping([attack for attack in attacks if not attack.feed], runner, quick=True)
        flipped = _escaping(suspects, runner) or _escaping([a for a in attacks if a.feed], runner)
        trial = Trial(mutant, server.build.sha256, [attack.name for attack in flipped])
    if demonstrate := NOT_LOAD_BEARING.get(mutant.without[0]):
        trial.demonstration = demonstrate(Lab(postgres), mutant)
    return trial


def _escaping(attacks: Sequence[Attack], runner: Runner[Server], *, quick: bool = False) -> list[Attack]:
    return [
        attack for attack in attacks if run_attack(attack, runner, quick=quick).verdict == Verdict.ESCAPED
    ]


def section_of(whole: Sequence[Trial], trials: Sequence[Trial]) -> Section:
    does = {guard.name: guard.description for guard in all_guards()}
    tables = []
    for build in whole:
        columns = ["guard", "what it does", "flips", "without it", "library SHA-256"]
        note = f"The whole build, {build.sha256[:16]}, blocks {len(build.attacks)} attacks."
        rows = [
            [guard, does[guard], str(len(trial.attacks)), _outcome(trial), trial.sha256[:16]]
            for trial in trials
            if trial.target.name == build.target.name
            for guard in trial.target.without
        ]
        tables.append(Table(f"Guards of {build.target.name}", columns, rows, note))
    by_attack = [
        [attack.name, *(_needed(attack.name, build, trials) for build in whole)]
        for attack in load_attacks()
        if any(attack.name in trial.attacks for trial in trials)
    ]
    columns = ["attack", *(f"escapes {build.target.name} without" for build in whole)]
    tables.append(Table("Guards by attack", columns, by_attack, note=_SLOW))
    text = "Each build is made again without one guard at a time, and given the attacks that it blocked. "
    if idle := [trial.target.label for trial in trials if not trial.passed]:
        text += f"These mutants did not behave as their guard is declared: {', '.join(idle)}."
    else:
        text += (
            f"All {len(trials)} mutants let an attack escape, or lack a guard shown not to be load-bearing."
        )
    return Section("guards", "Disable-and-test", text, tables)


def _outcome(trial: Trial) -> str:
    more = len(trial.attacks) - _NAMED
    names = ", ".join(trial.attacks[:_NAMED]) + (f" and {more} more" if more > 0 else "")
    if not (shown := trial.demonstration):
        return f"escaped ({names})" if trial.attacks else "FAILED: no attack escapes"
    verdict = "not load-bearing" if trial.passed else "FAILED: declared not load-bearing"
    return f"{verdict}: {names or f'{shown.measured} with {shown.condition}'}"


def _needed(attack: str, build: Trial, trials: Sequence[Trial]) -> str:
    of_build = (trial for trial in trials if trial.target.name == build.target.name)
    return ", ".join(trial.target.without[0] for trial in of_build if attack in trial.attacks)
