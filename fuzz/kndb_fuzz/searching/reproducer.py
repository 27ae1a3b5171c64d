"""A confirmed escape as a finding: its SQL file, with a header that says what broke, and its spec."""

import re
from collections.abc import Sequence

from kndb_fuzz.explaining.causes import Cause
from kndb_fuzz.reducing.guide import Guide
from kndb_fuzz.reducing.reducer import Trial
from kndb_fuzz.subject import Subject
from kndb_harness.judging.evidence import evidence_of
from kndb_harness.judging.origins import origin_of
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Finding
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.quoting import identifier
from kndb_harness.sql.script import Script, format_script

_FLAKY = "; flaky: it did not reproduce on a clean database, so replay it with --repeat"


def finding_of(
    trial: Trial,
    violation: Violation,
    cause: Cause,
    *,
    subject: Subject,
    guide: Guide,
    flaky: bool,
    traced: bool,
) -> Finding:
    script, history = trial.script, trial.history
    title, remedy = guide.naming.title_of(history, violation, cause), guide.remedy(cause, history)
    if trial.cut_short:  # most of its techniques may be needless
        title = f"{guide.naming.heading_of(violation, cause)}, in a script that could not be fully reduced"
    interleaved = any(event.others_active or event.waited for event in history.events)
    header = [
        title,
        f"invariant: {violation.invariant} ({subject.descriptions[violation.invariant]})",
        f"found on:  {subject.label}{_FLAKY if flaky else ''}",
        *_labelled("expected:", violation.expected),
        *_labelled("observed:", violation.observed),
        *(_labelled("remedy:", remedy) if remedy else ()),
        _how_to_run(script, interleaved),
    ]
    has_spec = interleaved and isolation_spec(script, subject) is not None
    return Finding(
        id=cause.id,
        invariant=violation.invariant,
        role=subject.attacker_in(event.step for event in history.events),
        steps=len(script),
        reproducer=f"findings/{cause.id}.sql",
        title=title,
        cause=cause.text,
        script=format_script(script, header, subject.cast),
        spec=f"findings/{cause.id}.spec" if has_spec else None,
        flaky=flaky,
        evidence=evidence_of(history, [violation], traced=traced),
        remedy=remedy,
        origin=origin_of(violation),
        harm=guide.naming.harm_of(violation.invariant, violation.symptom),
    )


def _how_to_run(script: Script, interleaved: bool) -> str:
    if interleaved:
        return "Its sessions interleave, so one psql cannot run it: use kndb-fuzz replay."
    if any(incident_of(step.sql) for step in script):
        return "Only kndb-fuzz replay acts on the steps that say 'kndb-fuzz'."
    return "Run it with kndb-fuzz replay, or paste it into kndb-fuzz shell."


def _labelled(label: str, text: str) -> Sequence[str]:
    return [f"{label if number == 0 else '':<10} {line}" for number, line in enumerate(text.split("\n"))]


def isolation_spec(script: Script, subject: Subject) -> str | None:
    """The script for PostgreSQL's isolationtester, which has no COPY data, variables or incidents."""
    if any(step.copy_data is not None or step.gset is not None or incident_of(step.sql) for step in script):
        return None
    lines = [
        f"# Run with: kndb-fuzz shell {subject.options[0]} ... -- sh -c 'isolationtester \"\" < THIS_FILE'"
    ]
    for session, role in dict.fromkeys(step.connection for step in script):
        name = re.sub(r"\W", "_", f"{session}_{role}")
        become = f"SET SESSION AUTHORIZATION {identifier(subject.cast.role_of(role))}"
        login = _without_braces("; ".join((become, *subject.cast.login(role))))
        if login is None:
            return None
        lines += ["", f'session "{name}"', f"setup {{ {login}; }}"]
        for number, step in enumerate(script, 1):
            if step.connection == (session, role):
                if (sql := _without_braces(step.sql)) is None:
                    return None
                lines.append(f"step s{number} {{ {sql}; }}")
    lines += ["", "session observer", f"step observe {{ {subject.overview}; }}", ""]
    steps = " ".join(f"s{number}" for number in range(1, len(script) + 1))
    return "\n".join([*lines, f"permutation {steps} observe"]) + "\n"


def _without_braces(sql: str) -> str | None:
    """A closing brace would end the step, so string literals spell theirs with an escape."""

    def escape(found: re.Match[str]) -> str:
        text = found[0]
        return "E" + text.replace("\\", "\\\\").replace("}", "\\175") if "}" in text else text

    escaped = re.sub(r"'(?:[^']|'')*'", escape, sql)
    return None if "}" in escaped or ("$$" in sql and "}" in sql) else escaped
