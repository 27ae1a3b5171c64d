"""What a run on a contract adds to its report: how each promise fared, and what was never tried."""

from collections import defaultdict

from kndb_harness.results import Cell, Finding, Outcome, Results, Section, Stats, Status, Table, Verdict
from kndb_subjects.contract.cover import uncovered
from kndb_subjects.contract.guide import ContractGuide
from kndb_subjects.contract.kinds import Bound
from kndb_subjects.contract.terms import Contract

_MAX_LISTED = 300
_MAX_DOUBTS = 5
_MAX_SECRETS = 20
_SEALED = "the catalog gives no actor a way to change its tables"


def review(results: Results, contract: Contract, guide: ContractGuide, stats: Stats) -> list[str]:
    promises = [bound for bound in guide.promises if bound.name in results.invariants]
    doubts, rows = [], []
    for bound in promises:
        name = bound.name
        findings = [finding for finding in results.findings if finding.invariant == name]
        outcome, has_escaped = _outcome(
            findings, [c for c in results.matrix if name in (c.family, *c.invariants)]
        )
        remark = _SEALED if name in guide.sealed and not has_escaped else ""
        if doubt := _doubt(bound, guide, stats, has_escaped=has_escaped):
            doubts.append(remark := doubt)
            outcome = Outcome.INCONCLUSIVE if outcome == Outcome.HELD else outcome
        results.promises[name] = outcome
        rows.append(
            [name, bound.kind, str(outcome), f"{_reached(name, guide, stats):,}", str(len(findings)), remark]
        )
    columns = ["promise", "kind", "outcome", "writes that reached it", "findings", "remark"]
    note = (
        "A write reached a promise if it changed one of its tables, or a trigger, a rule or a policy refused "
        "it while the table had a row. Where the catalog shows no way in, a denial counts too."
    )
    writable = [found for role, found in guide.writable.items() if role in results.roles]
    results.uncovered = uncovered(promises, writable, guide.graph.catalog)
    results.sections[:0] = [
        Section("promises", "Promises", tables=[Table("", columns, rows, note)]),
        _surface(results, guide, stats),
    ]
    results.envelope = _envelope(contract, guide)
    if len(doubts) > _MAX_DOUBTS:
        return [*doubts[:_MAX_DOUBTS], f"so it is for {len(doubts) - _MAX_DOUBTS} more promises"]
    return doubts


def _outcome(findings: list[Finding], cells: list[Cell]) -> tuple[Outcome, bool]:
    """Of one promise, and whether it has any escape, new or known."""
    escapes = [finding.status for finding in findings if not finding.flaky]
    statuses = [*escapes, *(cell.status for cell in cells if cell.verdict == Verdict.ESCAPED)]
    if Status.NEW in statuses:
        return Outcome.ESCAPED, True
    is_flaky = any(finding.flaky and finding.status == Status.NEW for finding in findings)
    is_unsure = is_flaky or any(cell.verdict == Verdict.INCONCLUSIVE for cell in cells)
    return Outcome.INCONCLUSIVE if is_unsure else Outcome.HELD, bool(statuses)


def _reached(promise: str, guide: ContractGuide, stats: Stats) -> int:
    return stats.arrivals.get(promise, 0) + guide.denials.get(promise, 0)


def _doubt(bound: Bound, guide: ContractGuide, stats: Stats, *, has_escaped: bool) -> str:
    """Why the lack of a new escape does not show that the promise holds."""
    name = bound.name
    if not (_reached(name, guide, stats) or has_escaped):
        tables = " or ".join(relation.name for relation in bound.subjects) or "any table"
        doubt = f"no write reached {tables}, so {name} was never put to the test"
        if guide.filled.isdisjoint(bound.subjects):
            return f"{doubt} (it has no rows: add some to the set-up, or valid writes to `examples`)"
        return f"{doubt} (add a write or a call that changes it to `examples`)"
    if guide.vacuities[name] and name not in guide.sealed and not has_escaped:
        return guide.vacuities[name]
    unjudged = next((why for why in stats.unjudged if why.startswith(f"{name}: ")), None)
    return f"some states could not be judged for {unjudged}" if unjudged else ""


def _surface(results: Results, guide: ContractGuide, stats: Stats) -> Section:
    uses = [(role, use) for (role, _, _), use in guide.reach.surface.items() if role in results.roles]
    missed = [[role, use] for role, use in uses if f"{role}: {use}" not in stats.exercised]
    reasons: defaultdict[str, list[str]] = defaultdict(list)
    for name, why in guide.left_out.items():
        reasons[why].append(name)
    text = (
        f"The actors can do {len(uses):,} things: write to a relation, call a routine, move a sequence or "
        "change a setting. "
    )
    text += (
        f"This run never exercised {len(missed):,} of them, and says nothing about those."
        if missed
        else "This run exercised them all."
    )
    tables = [
        Table(
            "Never exercised",
            ["actor", "could use"],
            missed[:_MAX_LISTED],
            f"And {len(missed) - _MAX_LISTED:,} more." if len(missed) > _MAX_LISTED else "",
        ),
        Table(
            "Left out",
            ["what", "why"],
            [[", ".join(names), why] for why, names in reasons.items()],
            "Nothing may leave the throw-away server.",
        ),
    ]
    return Section("surface", "Surface", text, [table for table in tables if table.rows])


def _envelope(contract: Contract, guide: ContractGuide) -> list[str]:
    limits = ["a superuser, or any role that is not an actor", "what a role can read"]
    for actor in contract.actors:
        if actor.trusted_settings:
            limits.append(f"{actor.name} changing {' or '.join(actor.trusted_settings)}")
        if actor.only_calls:
            limits.append(f"{actor.name} doing anything but call {' or '.join(actor.only_calls)}")
    if withheld := [name.removeprefix("public.") for name in guide.survey.knowledge.withheld]:
        more = f" and {len(withheld) - _MAX_SECRETS:,} more" if len(withheld) > _MAX_SECRETS else ""
        columns = ", ".join(withheld[:_MAX_SECRETS])
        limits.append(f"an actor that learns or guesses a value that it cannot read, in {columns}{more}")
    return limits
