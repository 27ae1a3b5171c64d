"""Renders the results as JUnit XML, which is red only for what is wrong with the subject."""

from dataclasses import dataclass
from typing import Literal
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from kndb_harness.results import Cell, Evidence, Finding, Outcome, Results, Verdict
from kndb_reports.digest import Digest, cell_status, digest, grounds_if_held
from kndb_reports.text import sentences, visible

Mark = Literal["failure", "error", "skipped"]
_COUNTERS = {"failure": "failures", "error": "errors", "skipped": "skipped"}
_SUBJECT_MARKS: dict[str | None, Mark] = {
    "new": "failure",
    "inconclusive": "error",
    "known": "skipped",
    "flaky": "skipped",
}


@dataclass(frozen=True)
class Case:
    group: str
    name: str
    mark: Mark | None
    message: str
    detail: str = ""


def render_junit(results: Results) -> str:
    summary = digest(results)
    suites: dict[str, list[Case]] = {f"attacks.{target}": [] for target in summary.targets}
    for cell in results.matrix:
        suites[f"attacks.{cell.target}"].append(_cell_case(cell, summary.subject))
    suites["findings"] = [
        _finding_case(finding, status) for status, found in summary.findings.items() for finding in found
    ]
    suites["run"] = _outcome_cases(results, summary)

    everything = [case for cases in suites.values() for case in cases]
    root = Element("testsuites", _totals(everything), name="kndb-fuzz", time=f"{results.stats.seconds:.3f}")
    for name, cases in suites.items():
        if cases:
            suite = SubElement(root, "testsuite", _totals(cases), name=visible(name))
            suite.extend([_element(case) for case in cases])
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'


def _cell_case(cell: Cell, subject: str) -> Case:
    status = cell_status(cell) if cell.target == subject else None
    mark = _SUBJECT_MARKS.get(status)
    if mark is None and cell.verdict in (Verdict.NOT_APPLICABLE, Verdict.INCONCLUSIVE):
        mark = "skipped"
    label = f"{cell.verdict} ({status})" if status in ("known", "fixed") else str(cell.verdict)
    message = f"{label}: {cell.reason}" if cell.reason else label
    detail = ""
    if mark in ("failure", "error"):
        steps = [
            f"[{step.session} as {step.role}] {step.sql} -> {step.sqlstate} {step.message}".rstrip()
            for step in cell.evidence.steps
        ]
        detail = _detail(cell.evidence, "\n".join(steps))
    return Case(f"{cell.target}.{cell.family or 'attacks'}", cell.attack, mark, message, detail)


def _finding_case(finding: Finding, status: str) -> Case:
    message = f"{status}: {finding.role} breaks {finding.invariant}: {finding.title or finding.reproducer}"
    detail = _detail(finding.evidence, finding.script)
    return Case(f"findings.{finding.invariant}", finding.id, _SUBJECT_MARKS.get(status), message, detail)


def _outcome_cases(results: Results, summary: Digest) -> list[Case]:
    """Carries the outcome where no single case does, as when too little reached the target."""
    if results.outcome is None:
        return []
    mark: Mark | None = None
    if results.outcome == Outcome.INCONCLUSIVE and not summary.total("inconclusive"):
        mark = "error"
    elif results.outcome == Outcome.ESCAPED and not summary.total("new"):
        mark = "failure"
    message = sentences(results.reason or summary.headline, grounds_if_held(results))
    return [Case("run", "outcome", mark, message)]


def _detail(evidence: Evidence, sql: str) -> str:
    facts = {
        "expected": evidence.expected,
        "observed": evidence.observed,
        "signal": evidence.signal,
        "at": evidence.site,
        "stack": "\n       ".join(evidence.backtrace),
        "replay": evidence.replay,
    }
    return "\n".join([*(f"{name}: {value}" for name, value in facts.items() if value), sql]).strip()


def _totals(cases: list[Case]) -> dict[str, str]:
    marked = {name: str(sum(case.mark == mark for case in cases)) for mark, name in _COUNTERS.items()}
    return {"tests": str(len(cases)), **marked}


def _element(case: Case) -> Element:
    element = Element("testcase", classname=visible(case.group), name=visible(case.name))
    if case.mark:
        SubElement(element, case.mark, message=visible(case.message)).text = visible(case.detail)
    else:
        SubElement(element, "system-out").text = visible(case.message)
    return element
