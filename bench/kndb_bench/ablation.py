"""What guidance is worth: the CPU time and the statements that each way of searching spends on known bugs."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import psutil

from kndb_bench.extras import special_functions
from kndb_fuzz.campaigns.campaign import Budget, Campaign
from kndb_fuzz.campaigns.pools import InlinePool, Pool
from kndb_fuzz.campaigns.state import State
from kndb_fuzz.searching.search import server_for
from kndb_fuzz.subject import Subject
from kndb_harness.results import Section, Table
from kndb_harness.running.runner import Runner
from kndb_harness.running.server import Server
from kndb_harness.sql.script import Script

#: Each makes a campaign. To weigh a new signal, give `Campaign` a switch for it and add a line here.
ARMS: dict[str, Callable[..., Campaign]] = {
    "none": functools.partial(Campaign, guided=False),
    "behaviours": functools.partial(Campaign, guided=True),
}


class Bugs(NamedTuple):
    """Rare bugs seldom meet, so one search for them all does the work of a search for each."""

    together: Subject
    alone: Mapping[str, Subject]
    whole: Subject


class Attempt(NamedTuple):
    bug: str
    arm: str
    killed: bool
    seconds: float  # of CPU
    statements: int


def cpu_seconds() -> float:
    """Of this process and all below it, the dead included. Other work on the machine hardly moves it."""
    total, own = 0.0, psutil.Process()
    for process in (own, *own.children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            total += sum(process.cpu_times()[:4])
    return total


def attempts(bugs: Bugs, arms: Sequence[str], seeds: Sequence[int], limit: float) -> Iterator[Attempt]:
    """All arms share one server, whose start is not counted."""
    with contextlib.ExitStack() as stack:

        def start(subject: Subject) -> Runner[Server]:
            server = stack.enter_context(server_for(subject, trace=True))  # which is the quicker to build
            return stack.enter_context(Runner(server))

        whole, alone = start(bugs.whole), {name: start(subject) for name, subject in bugs.alone.items()}
        pool = stack.enter_context(contextlib.closing(InlinePool()))
        warm_up = Campaign(bugs.together, State("", 0), stops_at_escape=True)
        list(warm_up.run(pool, Budget(cases=1), threading.Event()))
        for seed in seeds:
            for arm in arms:
                campaign = ARMS[arm](bugs.together, State(arm, seed), stops_at_escape=True)
                yield from _hunt(campaign, pool, whole, dict(alone), limit)


def _breaks(script: Script, runner: Runner[Server]) -> bool:
    return bool(runner.server.judge(runner.run(script, quick=True)))


def _hunt(
    campaign: Campaign, pool: Pool, whole: Runner[Server], alive: dict[str, Runner[Server]], limit: float
) -> Iterator[Attempt]:
    """A kill is a script that breaks an invariant with that bug alone, and none without it."""
    arm, stats = campaign.state.target, campaign.state.stats
    spent, since = 0.0, cpu_seconds()
    for _ in campaign.run(pool, Budget(), threading.Event()):
        spent += cpu_seconds() - since
        while campaign.escapes:
            script = campaign.escapes.pop()
            killed = [name for name, runner in alive.items() if _breaks(script, runner)]
            for name in killed if killed and not _breaks(script, whole) else ():
                del alive[name]
                yield Attempt(name, arm, True, spent, stats.statements)
        if not alive or spent >= limit:
            break
        since = cpu_seconds()
    if campaign.lost_batches:
        raise RuntimeError(f"A batch failed, so the measurement is void: {campaign.lost_batches[0]}")
    yield from (Attempt(name, arm, False, spent, stats.statements) for name in alive)


def ablation_section(
    groups: Sequence[Bugs],
    arms: Sequence[str],
    seeds: Sequence[int],
    limit: float,
    on_trial: Callable[[int, int], None],
) -> Section:
    done: list[Attempt] = []
    total = sum(len(bugs.alone) for bugs in groups) * len(arms) * len(seeds)
    for bugs in groups:
        for attempt in attempts(bugs, arms, seeds, limit):
            done.append(attempt)
            on_trial(len(done), total)
    method = (
        f"No corpus, one worker, the seeds {', '.join(map(str, seeds))}, {limit:g} s of CPU for each trial."
    )
    return Section("ablation", "Ablation", method, tables_of(done))


def tables_of(done: Sequence[Attempt]) -> list[Table]:
    arms, bugs = list(dict.fromkeys(a.arm for a in done)), sorted({a.bug for a in done})

    def each(bug: str, arm: str) -> str:
        return ", ".join(
            f"{'' if a.killed else '>'}{a.seconds:.1f}" for a in done if (a.bug, a.arm) == (bug, arm)
        )

    return [
        Table(
            "Cost of a kill",
            ["signals", "kills", "CPU seconds a kill", "95% interval", "statements a kill"],
            [[arm, *_costs([a for a in done if a.arm == arm])] for arm in arms],
            "All that the trials spent, with or without a kill, over the number of kills. "
            "The interval takes kills to come at a steady rate.",
        ),
        Table(
            "CPU seconds of each trial",
            ["bug", *arms],
            [[bug, *(each(bug, arm) for arm in arms)] for bug in bugs],
        ),
    ]


def _costs(done: Sequence[Attempt]) -> list[str]:
    kills, seconds = sum(a.killed for a in done), sum(a.seconds for a in done)
    chi_squared_above = special_functions().chdtri
    least = 2 * seconds / chi_squared_above(2 * kills + 2, 0.025)
    most = 2 * seconds / chi_squared_above(2 * kills, 0.975) if kills else math.inf
    return [
        f"{kills} of {len(done)}",
        f"{seconds / kills:.1f}" if kills else "-",
        f"{least:.1f} to {most:.1f}" if kills else f"over {least:.1f}",
        f"{sum(a.statements for a in done) // kills:,}" if kills else "-",
    ]
