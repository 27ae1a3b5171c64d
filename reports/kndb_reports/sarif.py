"""Renders the results as SARIF 2.1.0, with one result for each cause."""

import json
import re
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import quote

from kndb_harness.results import Group, Harm, Outcome, Results, Status, Verdict
from kndb_reports.digest import digest, grounds_if_held, own_cells, reproducer_of, size_of
from kndb_reports.text import sentences, visible

_SCHEMA = "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json"
_PLACE = re.compile(r"([^\s:()]+\.[ch]):([1-9]\d*)(?: in \w+)?")
_BASES = {
    "OUT": "The folder that this file is in.",
    "SOURCE": "The enforcer's source folder. A bare file name may be one of PostgreSQL's.",
}


def render_sarif(results: Results) -> str:
    found = [_result(group, results) for group in results.groups or _ungrouped(results)]
    for finding in results.findings:
        if finding.flaky:
            title = f"Seen once, and did not reproduce: {finding.title}"
            group = Group(finding.id, title, Harm.BYPASS, finding.role, "", [finding.id])
            found.append(_result(group, results) | {"level": "note"})
    names = dict.fromkeys([*map(visible, results.invariants), *(result["ruleId"] for result in found)])
    rules = [{"id": n, "shortDescription": _message(results.invariants.get(n) or n)} for n in names]
    is_sure = results.outcome != Outcome.INCONCLUSIVE
    outcome = sentences(f"{digest(results).headline}.", results.reason, grounds_if_held(results))
    notification = {"level": "note" if is_sure else "error", "message": _message(outcome)}
    driver = {"name": "kndb-fuzz", "version": results.versions.get("kndb-fuzz", "0"), "rules": rules}
    run = {
        "tool": {"driver": driver},
        "originalUriBaseIds": {name: {"description": _message(text)} for name, text in _BASES.items()},
        # A reader takes no results for a pass, which an inconclusive run is not.
        "invocations": [{"executionSuccessful": is_sure, "toolExecutionNotifications": [notification]}],
        "results": found,
    }
    return json.dumps({"$schema": _SCHEMA, "version": "2.1.0", "runs": [run]}, indent=1) + "\n"


def _ungrouped(results: Results) -> Iterator[Group]:
    """For results that were written with no groups."""
    for f in results.findings:
        if not f.flaky:
            yield Group(f.id, f.title or f.id, f.harm or Harm.BYPASS, f.role, "", [f.id], status=f.status)
    for cell in own_cells(results, Verdict.ESCAPED):
        name, status = cell.attack, cell.status or Status.NEW
        yield Group(name, cell.reason or name, Harm.BYPASS, cell.role, "", [], [name], status=status)


def _result(group: Group, results: Results) -> dict[str, Any]:
    invariants = [finding.invariant for finding in results.findings if [finding.id] == group.findings[:1]]
    invariants += (name for c in own_cells(results) if c.attack in group.attacks for name in c.invariants)
    places = f"Look at: {'; '.join(group.where)}." if group.where else ""
    words = (f"{group.title} (as {group.role}; {size_of(group)}).", group.advice, places)
    path = PurePosixPath(reproducer_of(group, results) or "index.html")
    inside = not path.is_absolute() and ".." not in path.parts
    result = {
        "ruleId": visible(next(iter(invariants), "escape")),
        "level": "error" if group.status == Status.NEW else "warning",
        "message": _message(sentences(*words)),
        "locations": [_location(str(path) if inside else "index.html", "OUT", 1)],
        "relatedLocations": [
            {"id": number, "message": _message(place[0]), **_location(place[1], "SOURCE", int(place[2]))}
            for number, place in enumerate(filter(None, map(_PLACE.fullmatch, group.where)))
        ],
        "partialFingerprints": {"cause/v1": visible(group.id)},
        "rank": round(100 * (1 - group.harm.rank / len(Harm))),
        "properties": {"harm": group.harm, "findings": group.findings, "attacks": group.attacks},
    }
    state = "new" if group.status == Status.NEW else "unchanged"
    return result | ({"baselineState": state} if results.has_baseline else {})


def _location(path: str, base: str, line: int) -> dict[str, Any]:
    artifact = {"uri": quote(visible(path)), "uriBaseId": base}
    return {"physicalLocation": {"artifactLocation": artifact, "region": {"startLine": line}}}


def _message(text: str) -> dict[str, str]:
    """In SARIF's plain text, square brackets make a link and braces a placeholder."""
    return {"text": re.sub(r"[\\\[\]]", r"\\\g<0>", visible(text)).replace("{", "{{").replace("}", "}}")}
