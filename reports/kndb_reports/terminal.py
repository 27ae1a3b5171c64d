"""Prints results with rich. Every string goes through `plain`, so none is read as markup or an escape."""

import itertools

from rich import box
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from kndb_harness.results import Outcome, Plot, Results, Section, Status, Table, Verdict
from kndb_reports.digest import (
    STANDINGS,
    Digest,
    digest,
    effort,
    grounds,
    never_run,
    new_groups,
    numeric_columns,
    reproducer_of,
    size_of,
    unread,
    unreduced_in_brief,
)
from kndb_reports.text import count, one_line, split_verdict, visible

MOST_LISTED = 10  # of each standing; the page has the rest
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
    summary = digest(results)
    if summary.tallies:
        console.print()
        console.print(_tallies(summary))
    _print_causes(results, console)
    for standing in ("new", "inconclusive", "flaky", "fixed")[bool(results.groups) :]:
        _print_standing(summary, standing, console)
    if results.promises:
        console.print()
    for name, outcome in results.promises.items():
        if outcome != Outcome.HELD or len(results.promises) <= MOST_LISTED:
            console.print(
                Text.assemble(plain(f"{outcome:<13}", STYLES[outcome]), plain(name)), soft_wrap=True
            )
    if results.uncovered:
        console.print(plain(f"{'no promise':<13}{', '.join(results.uncovered)}", "yellow"), soft_wrap=True)
    console.print()
    held = results.outcome == Outcome.HELD
    if results.stats.statements:
        console.print(plain(f"Fuzzed {effort(results.stats)}; seed {results.seed}."), soft_wrap=True)
    gaps = () if held else (unread(results.stats), never_run(results.coverage))  # else among the grounds
    for remark in filter(None, (*gaps, unreduced_in_brief(results))):
        console.print(plain(remark), soft_wrap=True)
    for allowance in results.targets[0].allowances if results.targets else ():
        console.print(plain(f"Preflight: {allowance}"), soft_wrap=True)
    if results.stopped:
        console.print(plain(f"Stopped: {results.stopped}"), soft_wrap=True)
    if results.groups:
        known = sum(group.status == Status.KNOWN for group in results.groups)
        console.print(plain(f"Causes: {len(results.groups) - known:,} new, {known:,} known."))
    elif counts := [f"{summary.total(name):,} {name}" for name in STANDINGS if summary.total(name)]:
        console.print(plain(f"Escapes: {', '.join(counts)}."))
    if results.outcome is not None:
        line = plain(summary.headline, f"bold {STYLES[results.outcome]}")
        reason = " ".join(filter(None, (results.reason, grounds(results) * held)))
        console.print(Text.assemble(line, plain(reason and f": {reason}")), soft_wrap=True)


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
        console.print(_plot_names(section.plots))


def _plot_names(plots: list[Plot]) -> Text:
    return plain(f"Plotted in the HTML report: {'; '.join(plot.title for plot in plots)}", "dim")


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


def _print_causes(results: Results, console: Console) -> None:
    if not (groups := new_groups(results)):
        return
    console.print()
    console.print(plain(f"{count(len(groups), 'new cause')}, the gravest first", STYLES["new"]))
    for number, group in enumerate(groups[:MOST_LISTED], 1):
        console.print(plain(f"{number:>3}. {group.harm}, as {group.role}: {group.title}"), soft_wrap=True)
        places = f"Look at: {'; '.join(group.where)}" if group.where else ""
        shown = f"{reproducer_of(group, results)} ({size_of(group)})".strip()
        for line in filter(None, (group.advice, places, shown)):
            console.print(plain(f"     {line}", "dim"), soft_wrap=True)
    if len(groups) > MOST_LISTED:
        console.print(plain(f"  and {len(groups) - MOST_LISTED:,} more in the report", "dim"))


def _print_standing(summary: Digest, standing: str, console: Console) -> None:
    # Findings lead: an attack was written by someone who already knew of it.
    lines = [
        f"{finding.invariant} as {finding.role}: {finding.title or finding.id} ({finding.reproducer})"
        for finding in summary.findings.get(standing, ())
    ]
    remedies = [finding.remedy * (standing == "new") for finding in summary.findings.get(standing, ())]
    lines += [
        f"{cell.attack}: {cell.reason or cell.description or cell.verdict}"
        for cell in summary.cells.get(standing, ())
    ]
    if not lines:
        return
    console.print()
    console.print(plain(f"{standing.capitalize()} ({len(lines):,})", STYLES[standing]))
    for line, remedy in itertools.zip_longest(lines[:MOST_LISTED], remedies[:MOST_LISTED]):
        console.print(plain(f"  {line}"), soft_wrap=True)
        if remedy:
            console.print(plain(f"    {remedy}", "dim"), soft_wrap=True)
    if len(lines) > MOST_LISTED:
        console.print(plain(f"  and {len(lines) - MOST_LISTED:,} more in the report", "dim"))


def _grid(table: Table) -> Grid:
    grid = _empty_grid()
    numeric = numeric_columns(table)
    for index, name in enumerate(table.columns):
        grid.add_column(plain(name), justify="right" if index in numeric else "left", overflow="fold")
    for row in table.rows:
        grid.add_row(*(Text(visible(cell), style=STYLES.get(split_verdict(cell)[0], "")) for cell in row))
    return grid
