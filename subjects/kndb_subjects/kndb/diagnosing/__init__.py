"""Finds which of a target's escapes have one cause, and where to look for it.

The best evidence is a change that makes them come and go together: one guard of `hardened`. An escape that no
guard accounts for goes by where its error arose, or else by what is left of it once it is reduced.
"""

import contextlib
import threading
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from kndb_fuzz.campaigns.grouping import by_fingerprint
from kndb_fuzz.explaining.causes import Cause
from kndb_fuzz.explaining.techniques import Category, in_category
from kndb_fuzz.reducing.guide import Guide
from kndb_fuzz.reducing.reducer import Trial, reduced
from kndb_fuzz.searching.locating import Locator
from kndb_fuzz.subject import Diagnosis, Escape, Subject
from kndb_harness.judging.origins import failure_in, site_of
from kndb_harness.judging.violation import Violation
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.running.server import Server
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import MAIN, Script, Step
from kndb_subjects.kndb.attacks import load_attacks
from kndb_subjects.kndb.attacks.clients import sensor
from kndb_subjects.kndb.attacks.facts import READING
from kndb_subjects.kndb.diagnosing.reference import Reference, running_reference
from kndb_subjects.kndb.guards import all_guards, guards_of
from kndb_subjects.kndb.roles import SENSOR
from kndb_subjects.kndb.targets import Target

_READ = "SELECT *, '{MEASURED,DERIVED,INFERRED}'::epistemic.epistemic_kind[] FROM fact"
_IDLE = (sensor.insert(READING), *(Step(MAIN, SENSOR, sql) for sql in (Incident.RESTART.sql, _READ)))
_HANG_SECONDS = 5
_MOST_RUNS = 3000  # of the reducer, for all escapes together
_Replay = tuple[Trial, Violation]


def diagnose(
    subject: Subject, target: Target, escapes: Sequence[Escape], guide: Guide, stop: threading.Event
) -> dict[Escape, Diagnosis]:
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(subject.server(SCRIPT_SETTINGS, trace=True))
        runner = stack.enter_context(Runner(server, hang_seconds=_HANG_SECONDS))
        locator, reference = Locator(runner, _IDLE), stack.enter_context(running_reference(server.postgres))
        seen = dict(_replayed(escapes, subject, locator, guide, stop))
        suspects = _suspects(target, locator, reference, stop)
        found = _by_guards(dict(_guards_against(escapes, seen, reference, suspects, stop)))
        found |= _by_reduction({e: seen[e] for e in seen if e not in found}, runner, guide, stop)
        members: defaultdict[str, list[tuple[Script, Violation]]] = defaultdict(list)
        for escape, diagnosis in found.items():
            members[diagnosis.key] += [(escape.script, seen[escape][1])] if escape in seen else []
        places = {key: locator.places(scripts) for key, scripts in members.items()}
    return {e: d._replace(where=(*d.where, *places[d.key])) for e, d in found.items()}


def _replayed(
    escapes: Sequence[Escape], subject: Subject, locator: Locator, guide: Guide, stop: threading.Event
) -> Iterator[tuple[Escape, _Replay]]:
    """Those whose scripts escape again, each with the run and its first violation."""
    for escape in escapes:
        if escape.script and not stop.is_set():
            trial = locator.run(escape.script)
            wanted = [v for v in trial.violations if v.invariant in (subject.invariants or [v.invariant])]
            if wanted := [v for v in wanted if v.invariant == escape.invariant or not escape.is_finding]:
                yield escape, (trial, guide.naming.chief_violations(wanted)[0])


def _guards_against(
    escapes: Sequence[Escape],
    seen: dict[Escape, _Replay],
    reference: Reference,
    suspects: list[str],
    stop: threading.Event,
) -> Iterator[tuple[Escape, list[str]]]:
    """Attacks by replication come last, as only the guards that explain a script are tried on them."""
    for escape, (trial, violation) in seen.items():
        if not stop.is_set():
            yield escape, reference.guards_against(trial.script, violation, suspects)
    feeds = {attack.name: attack for attack in load_attacks() if attack.feed}
    for escape in escapes:
        if not escape.script and escape.name in feeds and not stop.is_set():
            yield escape, reference.guard_against_feed(feeds[escape.name], suspects)


def _suspects(target: Target, locator: Locator, reference: Reference, stop: threading.Event) -> list[str]:
    """The guards that the target lacks. It has one if it withstands an attack that only that one stops."""
    suspects = [guard for guard in guards_of("hardened") if guard not in target.guards]
    for attack in () if target.is_ours else load_attacks():
        script = attack.script
        if script and not stop.is_set() and not locator.run(script).violations:
            while len(needed := reference.guards_against(script, None, suspects)) == 1:
                suspects.remove(needed[0])
    return suspects


def _by_guards(guards: dict[Escape, list[str]]) -> dict[Escape, Diagnosis]:
    """An escape that takes several holes at once goes with the one that the fewest others go through."""
    does = {guard.name: guard.description for guard in all_guards()}
    alone = Counter(needed[0] for needed in guards.values() if len(needed) == 1)
    found = {}
    for escape, needed in guards.items():
        if needed:
            known = [guard for guard in needed if guard in alone]
            named = [min(known, key=alone.__getitem__)] if known else needed
            found[escape] = Diagnosis(
                f"guard {' '.join(named)}",
                f"hardened stops each, and no longer does without its guard {' and '.join(named)}.",
                f"Missing: {'; '.join(does[guard] for guard in named)}.",
            )
    return found


def _by_reduction(
    escapes: dict[Escape, _Replay],
    runner: Runner[Server],
    guide: Guide,
    stop: threading.Event,
) -> dict[Escape, Diagnosis]:
    def run(script: Script) -> Trial:
        history = runner.run(script, quick=True)
        return Trial(script, history, runner.server.judge(history, None))

    naming, found, causes, runs = guide.naming, {}, list[Cause](), 0
    for escape, (trial, violation) in escapes.items():
        cause = naming.cause_of(trial.history, violation)
        is_known = escape.is_finding or cause in causes or naming.is_told_by_origin(cause)
        if not (is_known or runs > _MOST_RUNS or stop.is_set()):
            trial, spent = reduced(trial, violation, run, guide, tuple(guide.world.privileges), causes)
            violation = naming.chief_violations(trial.violations)[0]
            cause, runs = naming.cause_of(trial.history, violation), runs + spent
        causes.append(cause)
        diagnosis, failed = by_fingerprint(cause, naming), failure_in(violation)
        # The enforcer may refuse for many reasons in one place. What it lets PostgreSQL raise is one fault.
        is_postgres_error = failed and not failed.by_enforcer
        if is_postgres_error and cause.origin and not in_category(Category.ENABLER, cause.techniques):
            diagnosis = Diagnosis(cause.origin, f"Each ends in {cause.origin}.")
        found[escape] = diagnosis._replace(where=(str(site),) if (site := site_of(violation)) else ())
    return found
