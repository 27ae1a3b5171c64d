"""Prints results with rich. Every string goes through `plain`, so none is read as markup or an escape."""

from collections.abc import Iterator, Sequence

from rich import box
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from kndb_harness.results import Outcome, Results, Section, Status, Table, Verdict
from kndb_reports import digest
from kndb_reports.digest import Digest
from kndb_reports.text import count, one_line, sentences, split_verdict, visible

MOST_LISTED = 10  # of each status; the page has the rest
STYLES: dict[str | None, str] = {
    Verdict.BLOCKED: "green",
    Verdict.ESCAPED: "bold red",
    Verdict.INCONCLUSIVE: "yellow",
    Verdict.NOT_APPLICABLE: "dim",
    Outcome.HELD: "green",
    "new": "bold red",
    "flaky": "yellow",
    "fixed": "green",
}


def plain(text: str, style: str = "") -> Text:
    return Text(one_line(text), style=style)


def print_summary(results: Results, console: Console) -> None:
    """The tally for each target, what needs attention, and last the outcome. Sections are not included."""
    summary = digest.digest(results)
    if summary.tallies:
        console.print()
        console.print(_tallies(summary))
    # The causes stand for the new escapes, where there are any.
    blocks = [_causes(results) if results.groups else _with_status(summary, "new")]
    blocks += (_with_status(summary, status) for status in ("inconclusive", "flaky", "fixed"))
    blocks += (_promises(results), _conclusion(results, summary))
    for lines in filter(None, map(list, blocks)):
        console.print()
        for line in lines:
            console.print(line, soft_wrap=True)


def _promises(results: Results) -> Iterator[Text]:
    for name, outcome in results.promises.items():
        if outcome != Outcome.HELD or len(results.promises) <= MOST_LISTED:
            yield Text.assemble(plain(f"{outcome:<13}", STYLES[outcome]), plain(name))
    if results.uncovered:
        yield plain(f"{'no promise':<13}{', '.join(results.uncovered)}", "yellow")


def _conclusion(results: Results, summary: Digest) -> Iterator[Text]:
    yield from map(plain, filter(None, _remarks(results)))
    if results.groups:
        known = sum(group.status == Status.KNOWN for group in results.groups)
        yield plain(f"Causes: {len(results.groups) - known:,} new, {known:,} known.")
    elif counts := [f"{summary.total(name):,} {name}" for name in digest.STATUSES if summary.total(name)]:
        yield plain(f"Escapes: {', '.join(counts)}.")
    if results.outcome is not None:
        headline = plain(summary.headline, f"bold {STYLES[results.outcome]}")
        reason = sentences(results.reason, digest.grounds_if_held(results))
        yield Text.assemble(headline, plain(reason and f": {reason}"))


def _remarks(results: Results) -> Iterator[str]:
    if results.stats.statements:
        yield f"Fuzzed {digest.effort(results.stats)}; seed {results.seed}."
    if results.outcome != Outcome.HELD:  # or else these are among the grounds
        yield from (digest.unread(results.stats), digest.never_run(results.coverage))
    yield digest.unreduced_in_brief(results)
    for target in results.targets[:1]:
        yield from (f"Preflight: {allowance}" for allowance in target.allowances)
    if results.stopped:
        yield f"Stopped: {results.stopped}"


def print_section(section: Section, console: Console) -> None:
    """A section's text and tables. Plots are named, and drawn on the page."""
    console.print()
    console.print(plain(section.title, "bold underline"))
    if section.text:
        console.print(Text(visible(section.text)))
    for table in section.tables:
        console.print()
        if table.title and table.title != section.title:
            console.print(plain(table.title, "bold"))
        console.print(_grid(table))
        if table.note:
            console.print(Text(visible(table.note), style="dim"))
    if section.plots:
        titles = "; ".join(plot.title for plot in section.plots)
        console.print(plain(f"Plotted in the HTML report: {titles}", "dim"))


def _empty_grid() -> Grid:
    return Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)


def _tallies(summary: Digest) -> Grid:
    grid = _empty_grid()
    grid.add_column("target", overflow="fold")
    for verdict in Verdict:
        grid.add_column(verdict.value, justify="right")
    for target, tally in summary.tallies.items():
        grid.add_row(
            plain(f"{target} (subject)", "bold") if target == summary.subject else plain(target),
            *(plain(f"{tally[kind]:,}", STYLES[kind] if tally[kind] else "dim") for kind in Verdict),
        )
    return grid


def _causes(results: Results) -> Iterator[Text]:
    entries = []
    for number, group in enumerate(digest.new_groups(results), 1):
        places = f"Look at: {'; '.join(group.where)}" if group.where else ""
        shown = f"{digest.reproducer_of(group, results)} ({digest.size_of(group)})".strip()
        entries.append(
            (f"{number:>3}. {group.harm}, as {group.role}: {group.title}", group.advice, places, shown)
        )
    heading = plain(f"{count(len(entries), 'new cause')}, the gravest first", STYLES["new"])
    return _listing(heading, entries, indent=5)


def _with_status(summary: Digest, status: str) -> Iterator[Text]:
    # Findings lead: an attack was written by someone who already knew of it.
    entries: list[tuple[str, ...]] = []
    for finding in summary.findings.get(status, ()):
        line = (
            f"  {finding.invariant} as {finding.role}: {finding.title or finding.id} ({finding.reproducer})"
        )
        entries.append((line, finding.remedy if status == "new" else ""))
    for cell in summary.cells.get(status, ()):
        entries.append((f"  {cell.attack}: {cell.reason or cell.description or cell.verdict}",))
    return _listing(plain(f"{status.capitalize()} ({len(entries):,})", STYLES[status]), entries, indent=4)


def _listing(heading: Text, entries: Sequence[tuple[str, ...]], indent: int) -> Iterator[Text]:
    """The first few entries. Each is a line and then its details."""
    if entries:
        yield heading
    for line, *details in entries[:MOST_LISTED]:
        yield plain(line)
        yield from (plain(" " * indent + detail, "dim") for detail in details if detail)
    if len(entries) > MOST_LISTED:
        yield plain(f"  and {len(entries) - MOST_LISTED:,} more in the report", "dim")


def _grid(table: Table) -> Grid:
    grid = _empty_grid()
    numeric = digest.numeric_columns(table)
    for index, name in enumerate(table.columns):
        grid.add_column(plain(name), justify="right" if index in numeric else "left", overflow="fold")
    for row in table.rows:
        grid.add_row(*(Text(visible(cell), style=STYLES.get(split_verdict(cell)[0], "")) for cell in row))
    return grid
