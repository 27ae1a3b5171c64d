"""Made-up results, shaped like those of a nightly run. Nothing here was measured."""

import dataclasses

import pytest

from kndb_harness.results import (
    Cell,
    Evidence,
    Finding,
    Group,
    Harm,
    Outcome,
    Plot,
    Results,
    Section,
    Series,
    Sighting,
    Stats,
    Status,
    StepRecord,
    Table,
    TargetInfo,
    Verdict,
)

TARGETS = ["hardened", "paper", "trigger", "heap"]
ROLES = ["kndb_writer", "kndb_operator", "kndb_owner"]
FAMILIES = ["forgery", "copy", "replication_role", "speculative", "races", "schema_changes"]
INVARIANTS = {
    "one-live": "no two live rows conflict",
    "immutable": "no row vanishes; slot, kind, specificity and confidence never change",
    "audit": "evictions and eviction records match one to one",
}
SEED_SQL = "INSERT INTO fact (entity_id, attribute, value, ep_kind) VALUES (1, 'temp', '21.5', 'MEASURED')"
AWKWARD = (
    "\"'></code></pre></title><script>window.ran=1</script><img src=x onerror=window.ran=1>"
    "]]>&amp;{{7*7}}[/bold][red]:smile:\x1b[2J\x9b\x00\r\ud800\uffff\u202e"
)


def evidence(name):
    return Evidence(
        steps=[
            StepRecord("a", "kndb_sensor", SEED_SQL, "00000", callbacks=["tuple_insert"]),
            StepRecord("b", "kndb_writer", "DELETE FROM fact", "0A000", message="epistemic delete: refused"),
            StepRecord("b", "kndb_writer", "COPY fact FROM STDIN", "00000", "1\ttemp\t99\n", waited=True),
        ],
        before=["1 temp '21.5' MEASURED live"],
        after=["1 temp '21.5' MEASURED live", "1 temp '99' INFERRED live"],
        expected="one live row in slot (1, temp)",
        observed="two live rows",
        replay=f"kndb-fuzz replay findings/{name}.sql --target hardened",
    )


def cells(family, number):
    verdicts = [
        Verdict.BLOCKED,
        Verdict.BLOCKED if number % 3 else Verdict.ESCAPED,
        [Verdict.ESCAPED, Verdict.BLOCKED, Verdict.BLOCKED, Verdict.NOT_APPLICABLE][number % 4],
        Verdict.ESCAPED,
    ]
    return [
        Cell(
            attack=f"{family}_{number}",
            target=target,
            verdict=verdict,
            family=family,
            role=ROLES[number % 3],
            description="A second row for a measured slot arrives in the same batch.",
            reason="two live rows conflict" if verdict == Verdict.ESCAPED else "refused with 23514",
            paper_claim="blocked" if target == "paper" and number < 2 else "",
            evidence=evidence(f"{family}_{number}"),
        )
        for target, verdict in zip(TARGETS, verdicts, strict=True)
    ]


def finding(number, **changes):
    name = f"f{number:04}"
    made = Finding(
        id=name,
        invariant=list(INVARIANTS)[number % 3],
        role=ROLES[number % 3],
        steps=2,
        reproducer=f"findings/{name}.sql",
        title=f"COPY inside a savepoint leaves two live rows ({number})",
        cause="one-live CopyStmt",
        script=f"-- finding {name}\n{SEED_SQL};\nUPDATE fact SET value = '<b>' WHERE 1 < 2;\n",
        found_after=min(3.0 * number**2, 590.0),
        verdicts={"paper": Verdict.ESCAPED, "trigger": Verdict.BLOCKED, "heap": Verdict.ESCAPED},
        evidence=evidence(name),
    )
    return dataclasses.replace(made, **changes)


def sections():
    guards = Table(
        "Attacks that flip",
        ["guard", "attack", "with it", "without it", "trials"],
        [["kind_rank", "forgery_1", "blocked", "escaped (3 of 50)", "1,050"], ["wal", "", "n/a", "n/a", "7"]],
        note="Each row is one mutant.",
    )
    lines = [
        Series(name, [1, 10, 100, 1000], [0.9 - step * index / 16 for step in range(4)])
        for index, name in enumerate(TARGETS)
    ]
    plot = Plot("Precision under attack", "attackers", "precision", lines)
    return [
        Section("guards", "Disable and test", "Each guard is removed in turn.", tables=[guards]),
        Section("benchmarks", "Sybil attack", plots=[plot]),
    ]


def nightly_results(*, attacks_per_family=3, more_findings=0):
    """The subject has a new, a known, a fixed and an inconclusive cell, and findings of every kind."""
    matrix = [
        cell
        for family in ["corpus", *FAMILIES]
        for number in range(attacks_per_family)
        for cell in cells(family, number)
    ]
    subject = {cell.attack: cell for cell in matrix if cell.target == "hardened"}
    subject["copy_0"].verdict, subject["copy_0"].status = Verdict.ESCAPED, Status.NEW
    subject["copy_1"].verdict, subject["copy_1"].status = Verdict.ESCAPED, Status.KNOWN
    subject["copy_2"].status = Status.FIXED
    subject["races_0"].verdict = Verdict.INCONCLUSIVE
    return Results(
        target="hardened",
        seed=20417,
        stats=Stats(
            statements=240_000,
            reached_target=168_000,
            seconds=600.0,
            statement_kinds={"InsertStmt": 150_000, "CopyStmt": 89_000, "TruncateStmt": 1000},
            succeeded_kinds={"InsertStmt": 90_000, "CopyStmt": 40_000},
            callbacks={"tuple_insert": 140_000, "multi_insert": 60_000},
            cases=31_000,
            features=1900,
            never_reached=["ClusterStmt"],
            excluded_kinds={"LoadStmt": "touches files", "AlterSystemStmt": "needs a superuser"},
        ),
        matrix=matrix,
        findings=[
            finding(1),
            finding(2),
            finding(3, status=Status.KNOWN),
            finding(4, flaky=True),
            *(finding(6 + number) for number in range(more_findings)),
        ],
        fixed=[finding(5, status=Status.FIXED)],
        outcome=Outcome.ESCAPED,
        reason="3 escapes are not in the baseline",
        stopped="the time limit was reached",
        started="2026-01-05T02:00:00+00:00",
        has_baseline=True,
        roles=list(ROLES),
        invariants=dict(INVARIANTS),
        targets=[TargetInfo(name, f"the {name} build", "5e" * 32, ["rules", "update"]) for name in TARGETS],
        versions={"PostgreSQL": "18.6", "kndb-fuzz": "0.1.0"},
        sections=sections(),
    )


def with_suffix(value, suffix):
    """Append to every free-text string. Equal names stay equal, so the results still hang together."""
    if type(value) is str:
        return value + suffix
    if isinstance(value, list):
        return [with_suffix(item, suffix) for item in value]
    if isinstance(value, dict):
        return {with_suffix(key, suffix): with_suffix(item, suffix) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return type(value)(**{name: with_suffix(item, suffix) for name, item in vars(value).items()})
    return value


def grouped_results():
    results = nightly_results()
    crash, *others = (finding for finding in results.findings if not finding.flaky)
    crash.evidence.signal, crash.evidence.site = "SIGSEGV", "rows.c:12 in deform"
    crash.evidence.log, crash.evidence.backtrace = ["terminated by signal 11"], [crash.evidence.site]
    cells = [c.attack for c in results.matrix if (c.target, c.verdict) == (results.target, Verdict.ESCAPED)]
    results.groups = [
        Group(
            "g1",
            "The server crashed",
            Harm.CRASH,
            ROLES[0],
            "One site.",
            [crash.id],
            [],
            [crash.evidence.site],
        ),
        Group(
            "g2",
            "A row vanished",
            Harm.LOSS,
            ROLES[2],
            "One guard.",
            [f.id for f in others],
            cells,
            [],
            "Add it.",
        ),
        Group("g3", "A write was refused", Harm.REFUSAL, ROLES[0], "One site.", status=Status.KNOWN),
    ]
    results.sightings = [Sighting("progress", "a write was refused", "21000 at x.c:1", 8, 0, "SELECT 1;", 1)]
    return results


@pytest.fixture
def grouped():
    return grouped_results()


@pytest.fixture
def awkward_groups():
    return with_suffix(grouped_results(), AWKWARD + "\n\n# x | [y](https://example.org) @z")


@pytest.fixture
def nightly():
    return nightly_results()


@pytest.fixture
def large():
    return nightly_results(attacks_per_family=25, more_findings=995)


@pytest.fixture
def benchmark_results():
    return Results(sections=sections(), versions={"PostgreSQL": "18.6"})


@pytest.fixture
def awkward():
    """Every string ends in HTML, XML, rich markup, terminal escapes and what no encoding can hold."""
    return with_suffix(nightly_results(), AWKWARD)
