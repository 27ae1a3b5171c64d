"""Puts the findings and the matrix's escapes that have one cause together, the gravest first."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence

from kndb_fuzz.campaigns.matrix import CORPUS_FAMILY
from kndb_fuzz.explaining.causes import Cause, Naming
from kndb_fuzz.explaining.techniques import Category, Technique, in_category
from kndb_fuzz.subject import Diagnosis, Escape, Subject
from kndb_harness.results import Cell, Finding, Group, Harm, Results, Status, Verdict
from kndb_harness.sql.script import Script, parse_script
from kndb_reports.digest import own_cells

_MOST_PLACES = 3


def escapes_in(
    results: Results,
    subject: Subject,
    naming: Naming,
    scripts: Mapping[str, Script],
    script_causes: Mapping[tuple[Script, str], str],
) -> list[Escape]:
    """`scripts` are those of the cells, and `script_causes` the causes that any of them was reduced to."""
    escaped = own_cells(results, Verdict.ESCAPED)
    return [
        *(_of_finding(finding, subject, naming) for finding in results.findings if not finding.flaky),
        *(_of_cell(cell, scripts.get(cell.attack, ()), naming, script_causes) for cell in escaped),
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


def _of_cell(
    cell: Cell, script: Script, naming: Naming, script_causes: Mapping[tuple[Script, str], str]
) -> Escape:
    invariant = min(cell.invariants, key=lambda name: naming.harm_of(name, cell.reason).rank)
    techniques = naming.techniques_of_steps(script) if script else frozenset({Technique(cell.attack)})
    telling = in_category(Category.ENABLER, techniques) or techniques
    guess = Cause(invariant, cell.reason, telling).at(cell.origin)
    title = f"{cell.reason[:1].upper()}{cell.reason[1:]}, by the attack {cell.attack}"
    return Escape(
        cell.attack,
        False,
        script,
        invariant,
        cell.description if cell.family == CORPUS_FAMILY and cell.description else title,
        naming.harm_of(invariant, cell.reason),
        cell.role,
        cell.status or Status.NEW,
        script_causes.get((script, invariant), guess.text),
        cell.evidence.site,
    )


def by_fingerprint(cause: Cause, naming: Naming) -> Diagnosis:
    """Groups by fingerprint, where the subject has no better evidence. It may split a cause in two."""
    if naming.is_told_by_origin(cause):
        return Diagnosis(cause.origin, f"Each ends in {cause.origin}.")
    techniques = f" by {', '.join(sorted(cause.techniques))}" if cause.techniques else " by a plain write"
    return Diagnosis(cause.text, f"Each breaks {cause.invariant}{techniques}.")


def groups_of(
    escapes: Sequence[Escape], diagnoses: Mapping[Escape, Diagnosis], naming: Naming, roles: Sequence[str]
) -> list[Group]:
    """`roles` are the attackers, the weakest first."""

    def gravity(escape: Escape) -> tuple[int, ...]:
        return escape.harm.rank, _strength(escape.role, roles), not escape.is_finding, len(escape.script)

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
        where=list(dict.fromkeys(diagnosis.where or filter(None, [worst.site])))[:_MOST_PLACES],
        advice=diagnosis.advice or next((escape.remedy for escape in escapes if escape.remedy), ""),
        status=Status.KNOWN if all(escape.status == Status.KNOWN for escape in escapes) else Status.NEW,
    )


def ranked_findings(findings: Sequence[Finding], roles: Sequence[str]) -> list[Finding]:
    return sorted(findings, key=lambda f: ((f.harm or Harm.BYPASS).rank, _strength(f.role, roles)))


def _strength(role: str, roles: Sequence[str]) -> int:
    return roles.index(role) if role in roles else len(roles)
