"""What the results come to. Every report reads this, so that they all give the same answer."""

import re
from collections import Counter
from dataclasses import dataclass

from kndb_harness.results import (
    Cell,
    Coverage,
    Finding,
    Group,
    Outcome,
    Results,
    Sighting,
    Stats,
    Status,
    Table,
    Verdict,
)
from kndb_reports.text import count, duration, is_numeric, sentences

STATUSES = ("new", "flaky", "known", "fixed")


@dataclass(frozen=True)
class Digest:
    subject: str
    targets: list[str]  # the subject first
    tallies: dict[str, Counter[Verdict]]  # for the targets that have cells
    cells: dict[str, list[Cell]]  # the subject's: "new", "known", "fixed" and "inconclusive"
    findings: dict[str, list[Finding]]  # by status
    headline: str

    def total(self, status: str) -> int:
        return len(self.cells.get(status, ())) + len(self.findings.get(status, ()))


def digest(results: Results) -> Digest:
    names = [info.name for info in results.targets] + [cell.target for cell in results.matrix]
    subject = results.target or next(iter(names), "")
    targets = [name for name in dict.fromkeys([subject, *names]) if name]

    tallies: dict[str, Counter[Verdict]] = {name: Counter() for name in targets}
    cells: dict[str, list[Cell]] = {name: [] for name in ("new", "known", "fixed", "inconclusive")}
    for cell in results.matrix:
        tallies[cell.target][cell.verdict] += 1
        if cell.target == subject and (status := cell_status(cell)):
            cells[status].append(cell)

    findings: dict[str, list[Finding]] = {name: [] for name in STATUSES}
    for finding in results.findings:
        findings[finding_status(finding)].append(finding)
    findings["fixed"] += results.fixed

    headline = _headline(results, subject, known=len(cells["known"]) + len(findings["known"]))
    tallied = {name: tally for name, tally in tallies.items() if tally}
    return Digest(subject, targets, tallied, cells, findings, headline)


def own_cells(results: Results, verdict: Verdict | None = None) -> list[Cell]:
    """The subject's column of the matrix, or the cells in it that have that verdict."""
    return [c for c in results.matrix if c.target == results.target and verdict in (None, c.verdict)]


def cell_status(cell: Cell) -> str | None:
    """Why one of the subject's cells needs attention, if it does."""
    if cell.verdict == Verdict.ESCAPED:
        return "known" if cell.status == Status.KNOWN else "new"
    if cell.verdict == Verdict.INCONCLUSIVE:
        return "inconclusive"
    return "fixed" if cell.status == Status.FIXED else None


def finding_status(finding: Finding) -> str:
    return "flaky" if finding.flaky and finding.status == Status.NEW else str(finding.status)


cell_standing, finding_standing = cell_status, finding_status  # their released names


def _headline(results: Results, subject: str, *, known: int) -> str:
    match results.outcome:
        case Outcome.HELD:
            apart = f", apart from {count(known, 'known escape')}" if known else ""
            if results.uncovered:
                apart += f", with no promise for {count(len(results.uncovered), 'writable table')}"
            return f"{subject} held{apart}"
        case Outcome.ESCAPED:
            return f"{subject} did not hold"
        case Outcome.INCONCLUSIVE:
            return f"Inconclusive for {subject}"
    if len(results.sections) == 1 and not results.matrix:
        return results.sections[0].title
    return "Attack results" if results.matrix else "Measurements"


def effort(stats: Stats) -> str:
    """How much fuzzing stands behind the outcome, in one line."""
    text = f"{count(stats.statements, 'statement')} in {duration(stats.seconds)}"
    if stats.seconds > 0:
        text += f" ({stats.statements / stats.seconds:,.0f}/s)"
    if stats.statements:
        text += f", {stats.reached_target / stats.statements:.0%} reached the target"
    return text


def never_run(coverage: Coverage) -> str:
    """The enforcer's lines that never ran, as a sentence. Empty if there was no code to follow."""
    lines, missed = Counter[str](), Counter[str]()
    for source in coverage.sources:
        lines[source.language] += source.lines
        missed[source.language] += source.missed
    parts = [f"{missed[name]:,} of {count(lines[name], 'line')} of {name}" for name in sorted(lines)]
    return sentences(f"Never ran: {' and '.join(parts)}." if parts else "", *coverage.notes)


def grounds(results: Results) -> str:
    """What an outcome of "held" rests on: how much was tried, and what was never reached."""
    stats, unreached = results.stats, ""
    tried = f"a search of {effort(stats)}" if stats.statements else "no search at all"
    if blocked := own_cells(results, Verdict.BLOCKED):
        tried = f"{count(len(blocked), 'known attack')} blocked and {tried}"
    if stats.never_reached and stats.statements:
        unreached = f"Never reached: {count(len(stats.never_reached), 'kind')} of statement."
    return sentences(f"That rests on {tried}.", unread(stats), unreached, never_run(results.coverage))


def grounds_if_held(results: Results) -> str:
    return grounds(results) if results.outcome == Outcome.HELD else ""


def unread(stats: Stats) -> str:
    """The inspections that read nothing, in one line. Empty if there were none."""
    if not stats.unread:
        return ""
    reasons = "; ".join(f"{times:,} as {why}" for why, times in Counter(stats.unread).most_common())
    empty = sum(stats.unread.values())
    return f"Of {count(stats.inspections, 'inspection')}, {empty:,} read nothing: {reasons}."


def new_groups(results: Results) -> list[Group]:
    return [group for group in results.groups if group.status == Status.NEW]


def size_of(group: Group) -> str:
    parts = ((group.findings, "finding"), (group.attacks, "attack"))
    return ", ".join(count(len(members), noun) for members, noun in parts if members)


def reproducer_of(group: Group, results: Results) -> str:
    """The path of a script that shows it, in the output folder. Empty if it takes more than a script."""
    if found := next((finding for finding in results.findings if [finding.id] == group.findings[:1]), None):
        return found.reproducer
    commands = {cell.attack: cell.evidence.replay for cell in own_cells(results)}
    paths = (re.search(r"replay '?(attacks/.+?\.sql)", commands.get(name, "")) for name in group.attacks)
    return next((path[1] for path in paths if path), "")


def unreduced(results: Results) -> list[Sighting]:
    """The kinds of violation not all reduced: first those that wait, then those never reduced."""
    left = (s for s in results.sightings if s.count > s.reduced or s.waiting or s.upstream)
    return sorted(left, key=lambda sighting: (not sighting.waiting, sighting.reduced > 0, -sighting.count))


def unreduced_in_brief(results: Results) -> str:
    if not (left := unreduced(results)):
        return ""
    total, waiting = sum(max(0, s.count - s.reduced) for s in left), sum(s.waiting for s in left)
    text = f"Seen and not reduced: {count(total, 'violation')} of {count(len(left), 'kind')}"
    text += f"; no finding explains {waiting:,} of them." if waiting else "."
    origins = ", ".join(s.origin for s in left if s.upstream)
    own = f"PostgreSQL's own, as a plain table raises it too: {origins}." if origins else ""
    return sentences(text if total or waiting else "", own)


def numeric_columns(table: Table) -> set[int]:
    columns = range(len(table.columns))
    return {at for at in columns if is_numeric([row[at] for row in table.rows if at < len(row)])}
