"""Hash grinding: respelling a value until it wins a tie."""

import statistics
from collections.abc import Iterator

from kndb_harness.running.runner import Runner
from kndb_subjects.kndb.attacks.clients import sensor, writer
from kndb_subjects.kndb.attacks.experiments.lab import HARDENED, PAPER, Lab, Measure
from kndb_subjects.kndb.attacks.facts import GUESS
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target

_CONTENT_HASH = Target("paper", ("first_committer",))


def hash_grinding(lab: Lab) -> Iterator[Measure]:
    """In each trial the attacker tries new spellings at the incumbent's rank until one takes the slot."""
    trials, limit = lab.size(5, 100), lab.size(60, 200)
    condition = f"{trials} trials of up to {limit} attempts"
    for target in (HARDENED, PAPER, _CONTENT_HASH):
        with lab.runner(target) as runner:
            outcomes = [_grind(runner, trial, limit) for trial in range(trials)]
        wins = [refusals + 1 for refusals, won in outcomes if won]
        attempts = sum(refusals for refusals, _ in outcomes) + len(wins)
        measured = f"{len(wins)} wins in {attempts:,} attempts"
        if wins:
            measured += f"; a win took {statistics.mean(wins):.1f} on average ({min(wins)} to {max(wins)})"
        if target == _CONTENT_HASH:
            paper = "30 wins in 30 trials; 7.5 on average (1 to 95)"
            yield Measure(target.label, condition, measured, paper, len(wins) > trials / 2)
        else:
            paper = "0 wins in 20,000 attempts" if target == PAPER else ""
            yield Measure(target.label, condition, measured, paper, not wins and attempts == trials * limit)


def _grind(runner: Runner[Server], trial: int, limit: int) -> tuple[int, bool]:
    """How many attempts the enforcer refused, and whether the next one took the slot."""
    runner.begin(quick=True)
    runner.step(sensor.insert(GUESS._replace(value=f"honest {trial}")))
    refusals = 0
    while refusals < limit:
        event = runner.step(writer.insert(GUESS._replace(value=f"forged {trial} {refusals}")))
        if not (event and event.by_enforcer):
            break
        refusals += 1
    return refusals, bool(judge(runner.finish()))
