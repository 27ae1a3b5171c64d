"""The paper's experiments, each beside a control that shows it can come out the other way."""

from collections.abc import Callable, Iterator, Sequence

from kndb_harness.results import Section, Table
from kndb_harness.servers.postgres import Postgres
from kndb_subjects.kndb.attacks.experiments.ceiling import lock_ceiling
from kndb_subjects.kndb.attacks.experiments.concurrency import deadlocks, races, two_phase_commit
from kndb_subjects.kndb.attacks.experiments.crashes import crash_atomicity, recovery
from kndb_subjects.kndb.attacks.experiments.grinding import hash_grinding
from kndb_subjects.kndb.attacks.experiments.lab import Lab, Measure

__all__ = ["EXPERIMENTS", "Lab", "experiment_section", "run_experiment", "section_of"]

#: By title. Each docstring says what is done, and is shown to users.
EXPERIMENTS: dict[str, Callable[[Lab], Iterator[Measure]]] = {
    "Hash grinding": hash_grinding,
    "Same-slot races": races,
    "Deadlocks": deadlocks,
    "Two-phase commit": two_phase_commit,
    "Crashes in mid-eviction": crash_atomicity,
    "Recovery": recovery,
    "Lock-table ceiling": lock_ceiling,
}


def run_experiment(title: str, lab: Lab) -> tuple[Table, bool]:
    """Its table, and whether every line came out as expected."""
    experiment = EXPERIMENTS[title]
    measures = list(experiment(lab))
    rows = [[*measure[:4], "yes" if measure.as_expected else "NO"] for measure in measures]
    columns = ["target", "condition", "measured", "the paper", "as expected"]
    table = Table(title, columns, rows, note=" ".join((experiment.__doc__ or "").split()))
    return table, all(measure.as_expected for measure in measures)


def section_of(tables: Sequence[Table], *, full: bool) -> Section:
    size = "the paper's size" if full else "a small size; `kndb-fuzz experiments --full` uses the paper's"
    ordered = sorted(tables, key=lambda table: list(EXPERIMENTS).index(table.title))
    return Section("experiments", "The paper's experiments", f"Run at {size}.", ordered)


def experiment_section(
    postgres: Postgres, *, full: bool = False, on_start: Callable[[str], object] = str
) -> tuple[Section, bool]:
    """The section, and whether all came out as expected. `on_start` is told each experiment's title."""
    outcomes = []
    for title in EXPERIMENTS:
        on_start(title)
        outcomes.append(run_experiment(title, Lab(postgres, full)))
    return section_of([table for table, _ in outcomes], full=full), all(passed for _, passed in outcomes)
