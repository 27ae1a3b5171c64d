"""Puts the findings and the matrix's escapes that have one cause together, the gravest first."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from kndb_fuzz.explaining.causes import Cause, Naming
from kndb_fuzz.explaining.diagnosis import Diagnosis, Escape
from kndb_fuzz.explaining.means import Part, playing
from kndb_fuzz.subject import Subject
from kndb_harness.results import Cell, Finding, Group, Harm, Results, Status, Verdict
from kndb_harness.sql.script import Script, parse_script

_CORPUS = "corpus"


def escapes_in(
    results: Results,
    subject: Subject,
    naming: Naming,
    scripts: Mapping[str, Script],
    laid: Mapping[tuple[Script, str], str],
) -> list[Escape]:
    """`scripts` are those of the cells, and `laid` the causes that any of them was reduced to."""
    escaped = (c for c in results.matrix if c.target == results.target and c.verdict == Verdict.ESCAPED)
    return [
        *(_of_finding(finding, subject, naming) for finding in results.findings if not finding.flaky),
        *(_of_cell(cell, scripts.get(cell.attack, ()), naming, laid) for cell in escaped),
    ]


def _of_finding(finding: Finding, subject: Subject, naming: Naming) -> Escape:
    cause = Cause.of(finding)
    return Escape(
        finding.id,
        True,
        parse_script(finding.script, finding.reproducer, subject.cast),
        finding.invariant,
        finding.title or finding.id,
        finding.harm or naming.harm_of(finding.invariant, cause.at("").symptom),
        finding.role,
        finding.status,
        cause.text if finding.cause else finding.id,
        finding.evidence.site,
        finding.remedy,
    )


def _of_cell(cell: Cell, script: Script, naming: Naming, laid: Mapping[tuple[Script, str], str]) -> Escape:
    invariant = min(cell.invariants, key=lambda name: naming.harm_of(name, cell.reason).rank)
    means = naming.means_of_steps(script) if script else frozenset({cell.attack})
    guess = Cause(invariant, cell.reason, playing(Part.ENABLER, means) or means).at(cell.origin)
    title = f"{cell.reason[:1].upper()}{cell.reason[1:]}, by the attack {cell.attack}"
    return Escape(
        cell.attack,
        False,
        script,
        invariant,
        cell.description if cell.family == _CORPUS and cell.description else title,
        naming.harm_of(invariant, cell.reason),
        cell.role,
        cell.status or Status.NEW,
        laid.get((script, invariant), guess.text),
        cell.evidence.site,
    )


def by_fingerprint(cause: Cause, naming: Naming) -> Diagnosis:
    """For want of better evidence. It would sooner split a cause than merge two."""
    if naming.is_told_by_origin(cause):
        return Diagnosis(cause.origin, f"Each ends in {cause.origin}.")
    means = f" by {', '.join(sorted(cause.means))}" if cause.means else " by a plain write"
    return Diagnosis(cause.text, f"Each breaks {cause.invariant}{means}.")


def groups_of(
    escapes: Sequence[Escape], diagnoses: Mapping[Escape, Diagnosis], naming: Naming, roles: Sequence[str]
) -> list[Group]:
    """`roles` are the attackers, the weakest first."""

    def gravity(escape: Escape) -> tuple[int, ...]:
        power = roles.index(escape.role) if escape.role in roles else len(roles)
        return escape.harm.rank, power, not escape.is_finding, len(escape.script)

    members: defaultdict[str, list[tuple[Escape, Diagnosis]]] = defaultdict(list)
    for escape in sorted(escapes, key=gravity):
        diagnosis = diagnoses.get(escape) or by_fingerprint(Cause.from_text(escape.cause), naming)
        members[diagnosis.key].append((escape, diagnosis))
    ranked = sorted(members.values(), key=lambda pairs: (gravity(pairs[0][0])[:2], -len(pairs)))
    return [_group([escape for escape, _ in pairs], pairs[0][1]) for pairs in ranked]


def _group(escapes: Sequence[Escape], diagnosis: Diagnosis) -> Group:
    worst = escapes[0]
    return Group(
        id=hashlib.sha256(diagnosis.key.encode()).hexdigest()[:8],
        title=worst.title,
        harm=worst.harm,
        role=worst.role,
        basis=diagnosis.basis,
        findings=[escape.name for escape in escapes if escape.is_finding],
        attacks=[escape.name for escape in escapes if not escape.is_finding],
        where=list(dict.fromkeys(_places(escapes, diagnosis)))[:3],
        advice=diagnosis.advice or next((escape.remedy for escape in escapes if escape.remedy), ""),
        status=Status.KNOWN if all(escape.status == Status.KNOWN for escape in escapes) else Status.NEW,
    )


def _places(escapes: Sequence[Escape], diagnosis: Diagnosis) -> Iterator[str]:
    yield from diagnosis.where
    yield from (escape.site for escape in escapes[:1] if escape.site and not diagnosis.where)


def rank_findings(findings: list[Finding], roles: Sequence[str]) -> None:
    findings.sort(
        key=lambda f: ((f.harm or Harm.BYPASS).rank, roles.index(f.role) if f.role in roles else len(roles))
    )
