"""What a run found: the one vocabulary that attacks, fuzzer, benchmarks and reports share.

Every field is plain data, so `dataclasses.asdict` of `Results` is results.json. A field added after a
release needs a default, which keeps older files readable.
"""

from dataclasses import dataclass, field
from enum import StrEnum

FORMAT_VERSION = 1


class Verdict(StrEnum):
    BLOCKED = "blocked"
    ESCAPED = "escaped"
    NOT_APPLICABLE = "not-applicable"
    INCONCLUSIVE = "inconclusive"


class Status(StrEnum):
    """Where an escape stands against the baseline. With no baseline, every escape is new."""

    NEW = "new"
    KNOWN = "known"
    FIXED = "fixed"


class Outcome(StrEnum):
    """The answer to "did the subject hold?"."""

    HELD = "held"  # no escape, or only those in the baseline
    ESCAPED = "escaped"
    INCONCLUSIVE = "inconclusive"


class Harm(StrEnum):
    """What an escape does, the gravest first."""

    CRASH = "crash or hang"
    LOSS = "data lost or rewritten"
    BYPASS = "rule bypassed"
    FALSEHOOD = "false record or read"
    ERROR = "internal error"
    REFUSAL = "needless refusal"

    @property
    def rank(self) -> int:
        return list(Harm).index(self)


@dataclass
class StepRecord:
    session: str
    role: str
    sql: str
    sqlstate: str  # "00000" on success
    copy_data: str | None = None
    message: str = ""
    waited: bool = False
    callbacks: list[str] = field(default_factory=list)
    site: str = ""  # where its error was raised, as in "heapam.c:4120 in simple_heap_update"


@dataclass
class Evidence:
    """What happened, in a form that a person can check. Rows are one line of text each."""

    steps: list[StepRecord] = field(default_factory=list)
    before: list[str] = field(default_factory=list)
    after: list[str] = field(default_factory=list)
    expected: str = ""
    observed: str = ""
    replay: str = ""  # a shell command, to be run in the output folder
    note: str = ""
    site: str = ""  # where the error that is the escape was raised, or the enforcer's last frame in a crash
    signal: str = ""  # that ended a backend
    log: list[str] = field(default_factory=list)  # what the server said of that
    backtrace: list[str] = field(default_factory=list)  # the innermost frame first
    differences: list[str] = field(default_factory=list)  # each row that changed, by the columns that did
    records: list[str] = field(default_factory=list)  # those that a log gained or lost, as stored


@dataclass
class Cell:
    """One attack, or one corpus script, on one target."""

    attack: str
    target: str
    verdict: Verdict
    family: str = ""
    role: str = ""
    description: str = ""
    reason: str = ""
    invariants: list[str] = field(default_factory=list)
    paper_claim: str = ""  # what the paper says of this attack on this target, if anything
    status: Status | None = None  # set on the subject's cells that escape, or did in the baseline
    evidence: Evidence = field(default_factory=Evidence)
    origin: str = ""  # as in a Finding


@dataclass
class Finding:
    id: str
    invariant: str
    role: str
    steps: int
    reproducer: str  # relative to the output folder
    title: str = ""
    cause: str = ""  # the text that `id` is a hash of
    script: str = ""  # the reproducer's text
    spec: str | None = None  # an isolationtester spec, relative to the output folder
    status: Status = Status.NEW
    flaky: bool = False
    found_after: float = 0.0  # seconds of fuzzing
    verdicts: dict[str, Verdict] = field(default_factory=dict)  # by target
    evidence: Evidence = field(default_factory=Evidence)
    remedy: str = ""  # what usually closes its route
    origin: str = ""  # of an error or a crash: its SQLSTATE or signal, and where in today's build it arises
    harm: Harm | None = None
    replays: int = 0  # of a flaky one: how often it was run again, under varied timing
    recurrences: int = 0  # how many of those runs showed it


@dataclass
class Group:
    """The findings and the matrix's escapes that have one cause."""

    id: str
    title: str
    harm: Harm  # the gravest that they do
    role: str  # the weakest that can do that
    basis: str  # the evidence that they belong together
    findings: list[str] = field(default_factory=list)  # ids, the gravest first
    attacks: list[str] = field(default_factory=list)  # the subject's cells, by name
    where: list[str] = field(default_factory=list)  # to look, each as in "file:line in function"
    advice: str = ""
    status: Status = Status.NEW  # known only if all of them are


@dataclass
class Sighting:
    """One kind of violation that the search met, whether or not it became a finding."""

    invariant: str
    symptom: str
    origin: str = ""
    count: int = 0  # of scripts that showed it
    reduced: int = 0  # how many of those were reduced for it
    script: str = ""  # the shortest of them, as drawn
    waiting: int = 0  # those that no finding explains, and that there was no time to reduce
    upstream: int = 0  # those that raised the same error with no enforcer


@dataclass
class Stats:
    statements: int = 0
    reached_target: int = 0
    seconds: float = 0.0
    statement_kinds: dict[str, int] = field(default_factory=dict)
    callbacks: dict[str, int] = field(default_factory=dict)
    cases: int = 0
    features: int = 0
    succeeded_kinds: dict[str, int] = field(default_factory=dict)
    never_reached: list[str] = field(default_factory=list)  # kinds that can be generated and never ran
    excluded_kinds: dict[str, str] = field(default_factory=dict)  # kind -> why it is not generated
    worker_seconds: float = 0.0  # summed over the workers
    reducing_seconds: float = 0.0  # the part of those that went on reducing and confirming
    broken_cases: int = 0  # scripts that broke an invariant
    #: For a subject with many tables, counts of:
    arrivals: dict[str, int] = field(default_factory=dict)  # writes that reached the tables of each invariant
    exercised: dict[str, int] = field(default_factory=dict)  # uses of each thing that a role can reach
    unjudged: dict[str, int] = field(default_factory=dict)  # states that could not be judged, by reason
    #: For any subject:
    inspections: int = 0  # times that a table was to be read by every plan
    unread: dict[str, int] = field(default_factory=dict)  # those of them that read nothing, by reason


@dataclass
class Gap:
    """Lines in a row that never ran, with a little of what is around them."""

    first: int  # the number of the first line of `text`
    text: list[str]
    missed: list[int]  # the numbers of those that never ran
    function: str = ""  # in a C file


@dataclass
class Source:
    """A C file or a PL/pgSQL function of the enforcer. A function's line 1 is its body's first."""

    name: str
    language: str
    lines: int  # those with code
    missed: int
    gaps: list[Gap] = field(default_factory=list)


@dataclass
class Coverage:
    sources: list[Source] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what could not be followed, and why


@dataclass
class TargetInfo:
    name: str
    description: str = ""
    library_sha256: str = ""
    guards: list[str] = field(default_factory=list)
    allowances: list[str] = field(default_factory=list)  # what its preflight granted and excused


@dataclass
class Table:
    title: str
    columns: list[str]
    rows: list[list[str]]
    note: str = ""


@dataclass
class Series:
    name: str
    x: list[float]
    y: list[float]


@dataclass
class Plot:
    title: str
    x_label: str
    y_label: str
    series: list[Series]
    note: str = ""


@dataclass
class Section:
    """A free-standing part of the report: experiments, guards, callbacks or a benchmark."""

    id: str
    title: str
    text: str = ""
    tables: list[Table] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)


@dataclass
class Results:
    format_version: int = FORMAT_VERSION
    target: str = ""
    seed: int = 0
    stats: Stats = field(default_factory=Stats)
    matrix: list[Cell] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    fixed: list[Finding] = field(default_factory=list)  # in the baseline, and no longer reproduce
    outcome: Outcome | None = None  # None where nothing was judged, as in a benchmark
    reason: str = ""  # why that outcome
    stopped: str = ""  # why the run ended
    started: str = ""  # ISO 8601
    has_baseline: bool = False
    roles: list[str] = field(default_factory=list)  # the attackers that were in scope
    invariants: dict[str, str] = field(default_factory=dict)  # those in scope: id -> holds when
    targets: list[TargetInfo] = field(default_factory=list)  # the subject first
    versions: dict[str, str] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    promises: dict[str, Outcome] = field(default_factory=dict)  # for a contract: how each one fared
    envelope: list[str] = field(default_factory=list)  # what no verdict here promises anything against
    coverage: Coverage = field(default_factory=Coverage)  # of the enforcer, by the fuzzing phase
    groups: list[Group] = field(default_factory=list)  # the gravest first
    sightings: list[Sighting] = field(default_factory=list)
    uncovered: list[str] = field(default_factory=list)  # tables that can be written, and have no promise
