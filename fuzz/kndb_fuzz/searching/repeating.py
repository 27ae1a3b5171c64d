"""For `replay`: how often a script escapes under varied timing, and whose errors it raises."""

import contextlib
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from kndb_fuzz.searching.control import Control
from kndb_fuzz.searching.sightings import Kind, kind_of
from kndb_fuzz.searching.timing import replays
from kndb_fuzz.subject import Subject
from kndb_harness.judging.history import History
from kndb_harness.judging.violation import Violation
from kndb_harness.running.runner import Runner
from kndb_harness.running.server import Server
from kndb_harness.sql.script import Script


class Repeats(NamedTuple):
    history: History  # of the first run that escaped; if none did, of one with no error of PostgreSQL's own
    violations: list[Violation]  # of that run, less PostgreSQL's own errors
    counts: list[str]  # a line for each kind of violation
    has_upstream: bool  # whether any is an error of PostgreSQL's own


def repeated(
    script: Script, count: int, runner: Runner[Server], subject: Subject, invariants: Collection[str] | None
) -> Repeats:
    seen: Counter[tuple[Kind, bool]] = Counter()  # by kind, and whether it is PostgreSQL's own
    is_upstream: dict[tuple[Kind, tuple[int, ...]], bool] = {}  # by kind and steps
    shown: dict[str, tuple[History, list[Violation]]] = {}  # the first run of each sort
    with contextlib.ExitStack() as stack:
        control = Control(subject.control, stack)
        for history in replays(runner, script, count):
            violations, ours, kinds = runner.server.judge(history, invariants), [], set()
            for violation in violations:
                key = kind_of(violation), tuple(event.index for event in violation.events)
                if key not in is_upstream:
                    is_upstream[key] = control.raises_too(script, history, violation)
                if not is_upstream[key]:
                    ours.append(violation)
                kinds.add((kind_of(violation), is_upstream[key]))
            seen.update(sorted(kinds))
            sort = "upstream" if violations else "clean"
            shown.setdefault("escaped" if ours else sort, (history, ours))
    counts = [_line(kind, upstream, times, count) for (kind, upstream), times in seen.most_common()]
    history, violations = shown.get("escaped") or shown.get("clean") or shown["upstream"]
    return Repeats(history, violations, counts, any(is_upstream.values()))


def _line(kind: Kind, upstream: bool, times: int, count: int) -> str:
    invariant, symptom, origin = kind
    line = f"{times} of {count} runs: {invariant}: {symptom}"
    if origin:
        line += f" ({origin})"
    return f"{line}; PostgreSQL's own, as a plain table raises it too" if upstream else line
