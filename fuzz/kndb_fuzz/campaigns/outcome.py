"""Says whether the subject held, and why."""

from collections.abc import Iterator, Sequence

from kndb_fuzz.explaining.causes import Cause
from kndb_fuzz.subject import Subject
from kndb_harness.judging.stability import READS
from kndb_harness.results import Finding, Outcome, Results, Status, Verdict
from kndb_reports.digest import new_groups, own_cells

_MOST_NAMED = 5
EXIT_CODES = {Outcome.HELD: 0, Outcome.ESCAPED: 1, Outcome.INCONCLUSIVE: 3}


def _doubt_about_flaky(flaky: Sequence[Finding], results: Results) -> str:
    """How often the likeliest of them was seen, and what to do about it."""
    finding = max(flaky, key=lambda finding: finding.recurrences)
    kind = finding.invariant, Cause.of(finding).at("").symptom, finding.origin
    scripts = sum(s.count for s in results.sightings if (s.invariant, s.symptom, s.origin) == kind)
    blame = f"flaky and may be the fault of {results.target}"
    text = f"{finding.id} is {blame}"
    if len(flaky) > 1:
        text = f"{len(flaky)} findings are {blame}, such as {finding.id}"
    if scripts:
        text += f": it showed in {scripts:,} of {max(scripts, results.stats.cases):,} fuzzed scripts"
    if scripts and finding.replays:
        text += f", and in {finding.recurrences} of {finding.replays} replays under varied timing"
    if finding.evidence.replay:
        text += f". To look further, run `{finding.evidence.replay}` in the report's folder"
    return text


def conclude(
    results: Results,
    *,
    fuzzed: bool,
    doubts: Sequence[str] = (),
    particular: Sequence[str] = (),
    min_reach: float = Subject.min_reach,
) -> None:
    """`doubts` are about the whole run, and `particular` ones about one promise each."""
    general = [*doubts, *_doubts_about_the_run(results, fuzzed, min_reach)]
    unsure = own_cells(results, Verdict.INCONCLUSIVE)
    if general or any(cell.family not in results.promises for cell in unsure):
        for name, outcome in results.promises.items():  # what is doubted of the whole run is doubted of each
            if outcome == Outcome.HELD:
                results.promises[name] = Outcome.INCONCLUSIVE
    results.outcome, results.reason = _outcome(results, [*general, *particular, *_other_doubts(results)])
    if results.uncovered:
        results.reason += f" {_not_covered(results.uncovered)}"


def _doubts_about_the_run(results: Results, fuzzed: bool, min_reach: float) -> Iterator[str]:
    stats = results.stats
    if waiting := sum(sighting.waiting for sighting in results.sightings):
        yield f"{waiting} violations that no finding explains were not reduced; --resume takes them up"
    if fuzzed and not stats.statements:
        yield "the search ended before its first statement, so give it more time"
    elif fuzzed and stats.reached_target < max(1, min_reach * stats.statements):
        yield f"only {stats.reached_target:,} of {stats.statements:,} statements reached the target"
    elif not fuzzed and not own_cells(results):
        yield "nothing was run"


def _other_doubts(results: Results) -> Iterator[str]:
    stats = results.stats
    if unsure := own_cells(results, Verdict.INCONCLUSIVE):
        yield f"{len(unsure)} of the matrix's cells were not put to the test, such as {unsure[0].attack}"
    if READS in results.invariants and 0 < stats.inspections == sum(stats.unread.values()):
        yield f"no inspection read anything ({next(iter(stats.unread))}), so {READS} was not tested"
    if flaky := [finding for finding in results.findings if finding.status == Status.NEW and finding.flaky]:
        yield _doubt_about_flaky(flaky, results)


def _outcome(results: Results, doubts: Sequence[str]) -> tuple[Outcome, str]:
    statuses = [cell.status for cell in own_cells(results)]
    confirmed = sum(finding.status == Status.NEW and not finding.flaky for finding in results.findings)
    if confirmed or Status.NEW in statuses:
        counts = f"{statuses.count(Status.NEW)} in the matrix and {confirmed} from the fuzzer."
        if causes := len(new_groups(results)):
            lie = "cause lies" if causes == 1 else "causes lie"
            return Outcome.ESCAPED, f"{causes} {lie} behind the new escapes: {counts}"
        return Outcome.ESCAPED, f"New escapes: {counts}"
    if doubts:
        return Outcome.INCONCLUSIVE, f"No new escape is proved, but {'; '.join(doubts)}."
    if results.findings or Status.KNOWN in statuses:
        return Outcome.HELD, "Every escape is in the baseline."
    return Outcome.HELD, "No script broke an invariant."


def _not_covered(tables: Sequence[str]) -> str:
    if len(tables) == 1:
        return f"No promise covers the writable table {tables[0]}."
    more = f" and {len(tables) - _MOST_NAMED:,} more" if len(tables) > _MOST_NAMED else ""
    return f"No promise covers {len(tables):,} writable tables: {', '.join(tables[:_MOST_NAMED])}{more}."
