"""The callback audit: the server's own list, our classification, and the SQL seen to reach each one."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from kndb_harness.errors import InputError
from kndb_harness.judging.history import History
from kndb_harness.results import Section, Table
from kndb_harness.running.runner import Runner
from kndb_harness.servers.postgres import Postgres
from kndb_harness.servers.trace import callback_names
from kndb_subjects.kndb.attacks.callback_classes import CALLBACKS, Class, Entry
from kndb_subjects.kndb.attacks.callback_tour import TOUR
from kndb_subjects.kndb.attacks.facts import COLUMNS
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import DEFAULT_TARGET, Target

_MAX_SQL = 160


def callback_section(
    postgres: Postgres, observed: Mapping[str, str] | None = None, *, target: Target | None = None
) -> Section:
    """`observed` gives SQL, by callback, that others saw reach it. It fills the gaps that the tour leaves."""
    return audit_callbacks(postgres, observed, target=target)[0]


def audit_callbacks(
    postgres: Postgres, observed: Mapping[str, str] | None = None, *, target: Target | None = None
) -> tuple[Section, list[str]]:
    """The section, and what is wrong with the classification."""
    target = target or Target(DEFAULT_TARGET)
    if not target.is_ours:
        raise InputError(f"The target {target.label} has no tracing build. Choose hardened or paper.")
    names = callback_names(postgres)
    with Server(target, postgres=postgres, trace=True) as server, Runner(server) as runner:
        history = runner.run(TOUR)
    examples = {**(observed or {}), **_examples(history)}
    faults = [*unclassified(names), *misclassified(history)]
    # A build that cannot make indexes cannot be led to every callback.
    if all(event.ok for event in history.events if "INDEX" in event.step.sql):
        reachable = (name for name in names if name in CALLBACKS and not CALLBACKS[name].unreachable)
        faults += [f"No SQL reached {name}." for name in reachable if name not in examples]
    rows = []
    for name in names:
        kind, reason = CALLBACKS[name][:2] if name in CALLBACKS else ("UNCLASSIFIED", "")
        rows.append([name, str(kind), reason, _brief(examples.get(name, "not reached"))])
    counts = ", ".join(f"{count} {kind}" for kind, count in Counter(row[1] for row in rows).most_common())
    text = (
        f"The server's tableam.h declares {len(names)} callbacks: {counts}. "
        f"SQL reached {len(examples.keys() & names)} of them on a tracing build of {target.label}."
    )
    table = Table(
        "",
        ["callback", "class", "why", "reached by"],
        rows,
        note="Only the classes write and wholesale can change what the table returns. Upkeep writes pages "
        "and leaves the rows as they were. Policy touches no page.",
    )
    return Section("callbacks", "Callback audit", " ".join([text, *faults]), [table]), faults


def unclassified(names: Sequence[str], classes: Mapping[str, Entry] = CALLBACKS) -> Iterator[str]:
    yield from (f"The callback {name} is not classified." for name in names if name not in classes)
    yield from (f"The server has no callback {name}." for name in classes if name not in names)


def misclassified(history: History, classes: Mapping[str, Entry] = CALLBACKS) -> Iterator[str]:
    """Where a traced history contradicts the classes."""
    rows = Counter(history.start.rows)
    entered: set[str] = set()
    for event in history.events:
        entered.update(name for name in event.callbacks if name in classes)
        for name in event.callbacks:
            if name in classes and classes[name].unreachable:
                yield f"{name} is classed as unreachable, but {_brief(event.step.sql)} reached it."
        if event.after:
            kinds = {classes[name].kind for name in entered}
            if Counter(event.after.rows) != rows and not kinds & {Class.WRITE, Class.WHOLESALE}:
                yield f"{_brief(event.step.sql)} changed the rows through callbacks classed as harmless."
            rows, entered = Counter(event.after.rows), set()


def _examples(history: History) -> dict[str, str]:
    """For each callback, the first statement to reach it. The tour goes from plain to rare."""
    return {name: event.step.sql for event in reversed(history.events) for name in event.callbacks}


def _brief(sql: str) -> str:
    line = " ".join(sql.replace(COLUMNS, "...").split())
    return line if len(line) <= _MAX_SQL else f"{line[:_MAX_SQL]}..."
