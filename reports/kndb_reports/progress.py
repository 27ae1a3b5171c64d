"""Shows how a run is going: a live bar on a terminal, occasional plain lines in a log."""

from typing import Self

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from kndb_harness.results import Finding, Stats
from kndb_reports.digest import effort, finding_status
from kndb_reports.terminal import STYLES, plain
from kndb_reports.text import count, duration

# A log gets a line each time the phase has run a tenth longer, within these bounds in seconds.
SHORTEST_GAP = 10.0
LONGEST_GAP = 300.0


class Progress:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._name = ""
        self._total: int | None = None
        self._done = 0
        self._fraction: float | None = None
        self._detail = ""
        self._began = self._logged = console.get_time()
        # Not redirected: a forked worker would inherit streams that lead into this process's display.
        self._live = Live(
            console=console,
            get_renderable=self._bar,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    def __enter__(self) -> Self:
        if self._console.is_terminal and not self._console.is_dumb_terminal:
            self._live.start()
        return self

    def __exit__(self, exception_type: object, *_: object) -> None:
        self._live.stop()
        self._end_phase(completed=exception_type is None)

    def phase(self, name: str, total: int | None = None) -> None:
        """End the current phase and begin another, of `total` items if that is known."""
        self._end_phase()
        self._name, self._total, self._done = name, total, 0
        self._fraction = 0.0 if total else None
        self._detail = f"0 of {total:,}" if total else ""
        self._began = self._logged = self._console.get_time()
        if not self._live.is_started:
            self._print(plain(f"{name} ..."))

    def expect(self, total: int) -> None:
        """Say how many items the current phase has, once that is known."""
        self._total = total or None

    def advance(self, n: int = 1) -> None:
        self._done += n
        if self._total:
            self._update(f"{self._done:,} of {self._total:,}", self._done / self._total)
        else:
            self._update(f"{self._done:,} done", None)

    def fuzzing(self, stats: Stats, findings: int, fraction: float) -> None:
        """Show the campaign's totals. `fraction` is how much of its budget is spent."""
        if not self._name:
            self.phase("Fuzzing")
        self._update(f"{effort(stats)}, {count(findings, 'finding')}", fraction)

    def found(self, finding: Finding) -> None:
        status = finding_status(finding)
        what = f"{finding.invariant} as {finding.role}: {finding.title or finding.id}"
        self._print(Text.assemble("  ", plain(status, STYLES.get(status, "")), " ", plain(what)))

    def _update(self, detail: str, fraction: float | None) -> None:
        self._detail = detail
        self._fraction = None if fraction is None else min(max(fraction, 0.0), 1.0)
        now = self._console.get_time()
        gap = min(max((now - self._began) / 10, SHORTEST_GAP), LONGEST_GAP)
        if not self._live.is_started and now - self._logged >= gap:
            self._logged = now
            share = "" if self._fraction is None else f" {self._fraction:.0%}"
            self._print(plain(f"{self._name}{share}: {detail}"))

    def _end_phase(self, *, completed: bool = True) -> None:
        if self._name:
            ending = f"{'took' if completed else 'stopped after'} {self._elapsed()}"
            self._print(plain(f"{self._name} {ending}{self._detail and ': '}{self._detail}"))
        self._name = ""

    def _elapsed(self) -> str:
        return duration(self._console.get_time() - self._began)

    def _print(self, line: Text) -> None:
        self._console.print(line, soft_wrap=True)

    def _bar(self) -> RenderableType:
        if not self._name:
            return Text()
        fraction = self._fraction
        bar = ProgressBar(total=None if fraction is None else 1.0, completed=fraction or 0.0, width=30)
        row = Table.grid(padding=(0, 1))
        row.add_row(plain(self._name, "bold"), bar, plain(self._elapsed(), "dim"))
        return Group(row, plain(f"  {self._detail}", "dim"))
