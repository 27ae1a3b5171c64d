"""Renders the results as a few lines of Markdown, for the page of a CI run."""

import re

from kndb_harness.results import Outcome, Results, Status
from kndb_reports import digest
from kndb_reports.text import count, one_line, sentences

_MOST_LISTED = 10
_LONGEST = 300
_ACTIVE = re.compile(r"[\\`*_\[\]<>#|!~&@$]|:(?=//|\w+:)|(?<=www)\.")


def render_markdown(results: Results) -> str:
    summary = digest.digest(results)
    blocks = [f"## {_text(summary.headline)}", _text(results.reason, 2000)]
    groups = sorted(results.groups, key=lambda group: group.status != Status.NEW)
    rows = [
        (g.status, g.harm, g.title, g.role, "; ".join(g.where) or g.advice, digest.reproducer_of(g, results))
        for g in groups[:_MOST_LISTED]
    ]
    if rows:
        head = ["| | harm | cause | as | where to look | reproducer |", "|---|---|---|---|---|---|"]
        blocks.append("\n".join(head + [f"| {' | '.join(map(_text, row))} |" for row in rows]))
    if more := len(groups) - len(rows):
        blocks.append(f"And {count(more, 'more cause')} in the report.")
    statuses = [
        name for name in (*digest.STATUSES, "inconclusive") if not (groups and name in ("new", "known"))
    ]
    if counts := [f"{summary.total(name):,} {name}" for name in statuses if summary.total(name)]:
        blocks.append(f"{'Besides' if groups else 'Scripts'}: {', '.join(counts)}.")
    if results.outcome == Outcome.HELD:
        blocks.append(_text(digest.grounds(results), 2000))
    elif results.stats.statements:
        fuzzed = sentences(f"Fuzzed {digest.effort(results.stats)}.", digest.never_run(results.coverage))
        blocks.append(_text(fuzzed, 2000))
    blocks.append(_text(digest.unreduced_in_brief(results)))
    return "\n\n".join(filter(None, blocks)) + "\n"


def _text(text: str, longest: int = _LONGEST) -> str:
    return _ACTIVE.sub(r"\\\g<0>", one_line(text if len(text) <= longest else f"{text[:longest]}..."))
