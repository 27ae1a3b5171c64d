"""Sorts escapes into new, known and fixed against a baseline, and says whether the subject held."""

from collections.abc import Sequence
from pathlib import Path

from kndb_fuzz.explaining.causes import Cause
from kndb_fuzz.subject import Subject
from kndb_harness.errors import InputError
from kndb_harness.files.store import load_results
from kndb_harness.files.textfile import read_text
from kndb_harness.judging.stability import READS
from kndb_harness.results import Finding, Outcome, Results, Status, Verdict

MIN_REACH = Subject.min_reach
_MOST_NAMED = 5
EXIT_CODES = {Outcome.HELD: 0, Outcome.ESCAPED: 1, Outcome.INCONCLUSIVE: 3}


def load_baseline(path: Path) -> Results:
    baseline = load_results(path)
    folder = (path if path.is_dir() else path.parent).resolve()
    for finding in baseline.findings:
        if not finding.script:  # a file that holds only the required fields
            reproducer = (folder / finding.reproducer).resolve()
            if not reproducer.is_relative_to(folder):
                raise InputError(f"{path}: the reproducer of {finding.id} is outside its folder.")
            finding.script = read_text(reproducer) if reproducer.is_file() else ""
    return baseline


def mark(results: Results, baseline: Results | None) -> None:
    baseline = baseline or Results()
    known = {finding.id for finding in baseline.findings}
    # The ids of release 0.1 hold no origin. A finding that has a script has been replayed to learn it.
    bare = {finding.id for finding in baseline.findings if not finding.script}
    escaped = {
        cell.attack
        for cell in baseline.matrix
        if cell.target == baseline.target and cell.verdict == Verdict.ESCAPED
    }
    for finding in results.findings:
        is_known = finding.id in known or (finding.origin and Cause.of(finding).at("").id in bare)
        finding.status = Status.KNOWN if is_known else Status.NEW
    for cell in results.matrix:
        if cell.target == results.target and cell.verdict == Verdict.ESCAPED:
            # A finding that was promoted to the corpus keeps its id as its name.
            cell.status = Status.KNOWN if cell.attack in escaped | known else Status.NEW
        elif cell.target == results.target and cell.verdict == Verdict.BLOCKED and cell.attack in escaped:
            cell.status = Status.FIXED


def _doubt_about_flaky(flaky: Sequence[Finding], results: Results) -> str:
    """How often the likeliest of them was seen, and what to do about it."""
    finding = max(flaky, key=lambda finding: finding.recurrences)
    kind = finding.invariant, Cause.of(finding).at("").symptom, finding.origin
    scripts = sum(s.count for s in results.sightings if (s.invariant, s.symptom, s.origin) == kind)
    text = f"{finding.id} is flaky and may be the fault of {results.target}"
    if len(flaky) > 1:
        text = (
            f"{len(flaky)} findings are flaky and may be the fault of {results.target}, such as {finding.id}"
        )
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
    min_reach: float = MIN_REACH,
) -> None:
    """`doubts` are about the whole run, and `particular` ones about one promise each."""
    cells = [cell for cell in results.matrix if cell.target == results.target]
    new = [finding for finding in results.findings if finding.status == Status.NEW]
    new_cells = sum(cell.status == Status.NEW for cell in cells)
    confirmed = sum(not finding.flaky for finding in new)
    stats, general = results.stats, list(doubts)
    doubts = list(particular)
    if unsure := [cell.attack for cell in cells if cell.verdict == Verdict.INCONCLUSIVE]:
        doubts.append(f"{len(unsure)} of the matrix's cells were not put to the test, such as {unsure[0]}")
    if waiting := sum(sighting.waiting for sighting in results.sightings):
        general.append(
            f"{waiting} violations that no finding explains were not reduced; --resume takes them up"
        )
    if fuzzed and not stats.statements:
        general.append("the search ended before its first statement, so give it more time")
    elif fuzzed and stats.reached_target < max(1, min_reach * stats.statements):
        general.append(f"only {stats.reached_target:,} of {stats.statements:,} statements reached the target")
    if READS in results.invariants and 0 < stats.inspections == sum(stats.unread.values()):
        doubts.append(f"no inspection read anything ({next(iter(stats.unread))}), so {READS} was not tested")
    if not (fuzzed or cells):
        general.append("nothing was run")
    doubts = general + doubts
    if new:
        doubts.append(_doubt_about_flaky(new, results))
    unplaced = any(c.verdict == Verdict.INCONCLUSIVE and c.family not in results.promises for c in cells)
    for name, outcome in results.promises.items():  # what is doubted of the whole run is doubted of each
        results.promises[name] = (
            Outcome.INCONCLUSIVE if outcome == Outcome.HELD and (general or unplaced) else outcome
        )
    if new_cells or confirmed:
        results.outcome = Outcome.ESCAPED
        results.reason = f"New escapes: {new_cells} in the matrix and {confirmed} from the fuzzer."
        if causes := sum(group.status == Status.NEW for group in results.groups):
            results.reason = (
                f"{causes} {'cause lies' if causes == 1 else 'causes lie'} behind the new escapes: "
                f"{new_cells} in the matrix and {confirmed} from the fuzzer."
            )
    elif doubts:
        results.outcome, results.reason = (
            Outcome.INCONCLUSIVE,
            f"No new escape is proved, but {'; '.join(doubts)}.",
        )
    else:
        old = results.findings or any(cell.status == Status.KNOWN for cell in cells)
        results.outcome = Outcome.HELD
        results.reason = "Every escape is in the baseline." if old else "No script broke an invariant."
    if results.uncovered:
        results.reason += f" {_not_covered(results.uncovered)}"


def _not_covered(tables: Sequence[str]) -> str:
    if len(tables) == 1:
        return f"No promise covers the writable table {tables[0]}."
    more = f" and {len(tables) - _MOST_NAMED:,} more" if len(tables) > _MOST_NAMED else ""
    return f"No promise covers {len(tables):,} writable tables: {', '.join(tables[:_MOST_NAMED])}{more}."
