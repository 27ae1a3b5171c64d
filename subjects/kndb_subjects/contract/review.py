"""What a run on a contract adds to its report: how each promise fared, and what was never tried."""

from collections import defaultdict

from kndb_harness.results import Outcome, Results, Section, Stats, Status, Table, Verdict
from kndb_subjects.contract.guide import ContractGuide
from kndb_subjects.contract.terms import Contract

_MAX_LISTED = 300


def review(results: Results, contract: Contract, guide: ContractGuide, stats: Stats) -> list[str]:
    doubts, rows = [], []
    for bound in (bound for bound in guide.promises if bound.name in results.invariants):
        name, arrived = bound.name, stats.arrivals.get(bound.name, 0)
        cells = [cell for cell in results.matrix if name in (cell.family, *cell.invariants)]
        findings = [finding for finding in results.findings if finding.invariant == name]
        escapes = [
            *(f.status for f in findings if not f.flaky),
            *(c.status for c in cells if c.verdict == Verdict.ESCAPED),
        ]
        unjudged = [why for why in stats.unjudged if why.startswith(f"{name}: ")]
        unsure = any(f.flaky and f.status == Status.NEW for f in findings) or any(
            c.verdict == Verdict.INCONCLUSIVE for c in cells
        )
        doubt = ""
        if not (arrived or escapes):
            tables = " or ".join(relation.name for relation in bound.subjects) or "any table"
            doubt = f"no write reached {tables}, so {name} was never put to the test"
            if guide.filled.isdisjoint(bound.subjects):
                doubt += " (it has no rows: add some to the set-up, or valid writes to `examples`)"
        elif name in guide.unrivalled and not escapes:
            doubt = f"every row meets the condition of {name}, so the set-up needs a row of someone else's"
        elif unjudged:
            doubt = f"some states could not be judged for {unjudged[0]}"
        doubts += [doubt] * bool(doubt)
        outcome = (
            Outcome.ESCAPED
            if Status.NEW in escapes
            else Outcome.INCONCLUSIVE
            if doubt or unsure
            else Outcome.HELD
        )
        results.promises[name] = outcome
        rows.append([name, bound.promise.kind, str(outcome), f"{arrived:,}", str(len(findings)), doubt])
    columns = ["promise", "kind", "outcome", "writes that arrived", "findings", "doubt"]
    note = (
        "A write arrived if it changed one of the promise's tables, or a trigger, a rule or a policy "
        "refused it while the table had a row."
    )
    results.sections[:0] = [
        Section("promises", "Promises", tables=[Table("", columns, rows, note)]),
        _surface(results, guide, stats),
    ]
    results.envelope = _envelope(contract)
    return doubts[:5] + [f"so it is for {len(doubts) - 5} more promises"] * (len(doubts) > 5)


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
            f"And {len(missed) - _MAX_LISTED:,} more." * (len(missed) > _MAX_LISTED),
        ),
        Table(
            "Left out",
            ["what", "why"],
            [[", ".join(names), why] for why, names in reasons.items()],
            "Nothing may leave the throw-away server.",
        ),
    ]
    return Section("surface", "Surface", text, [table for table in tables if table.rows])


def _envelope(contract: Contract) -> list[str]:
    limits = ["a superuser, or any role that is not an actor", "what a role can read"]
    for actor in contract.actors:
        limits += [f"{actor.name} changing {' or '.join(actor.trusted_settings)}"] * bool(
            actor.trusted_settings
        )
        limits += [f"{actor.name} doing anything but call {' or '.join(actor.only_calls or ())}"] * bool(
            actor.only_calls
        )
    return limits
