"""Loads whose rows meet each other, where a careless search or eviction takes quadratic time or memory."""

from dataclasses import dataclass
from statistics import median

from kndb_bench import systems as s
from kndb_bench.lab import Lab, scalar
from kndb_bench.speed.bars import Bar, at_most
from kndb_bench.speed.load import (
    COPY,
    MEMORY_GROWTH_MIB,
    METHODS,
    MIB_FORM,
    Load,
    time_writes,
)
from kndb_bench.speed.plan import Plan, Progress
from kndb_harness.errors import ServerError
from kndb_harness.results import Table
from kndb_harness.servers.cluster import Connection

MOST_GROWTH = 15  # for ten times the rows
_COLUMNS = "entity_id, attribute, value, valid_time, ep_confidence"
_SIDE_BY_SIDE = "tstzrange(to_timestamp(i), to_timestamp(i + 1))"
_EVER_EARLIER = "tstzrange(to_timestamp(-i), NULL)"
_SCATTERED = "abs(hashint4(i) % {0})"


@dataclass(frozen=True)
class Shape:
    """SQL for row `i`. Each row outranks those before it, so none is refused."""

    name: str
    period: str
    entity: str = "0"
    value: str = "repeat('v', 100)"
    one_in: int = 1  # wide rows are fewer
    load_size: int = 0  # rows in one statement, if not all
    evicted_at_once: bool = False  # the rows are there already, and what is timed is one that evicts them


SHAPES = (
    Shape("instants", "tstzrange(to_timestamp(i), to_timestamp(i), '[]')"),
    Shape("ascending periods", _SIDE_BY_SIDE),
    Shape("descending periods", "tstzrange(to_timestamp(-i), to_timestamp(1 - i))"),
    Shape(
        "random periods",
        f"tstzrange(to_timestamp({_SCATTERED.format(10000)}),"
        f" to_timestamp({_SCATTERED.format(10000)} + 1 + {_SCATTERED.format(19)}))",
    ),
    Shape("one hot slot, the same period", "'[2026-01-01,)'::tstzrange"),
    Shape("one hot slot, ever later", "tstzrange(to_timestamp(i), NULL)"),
    Shape("one hot slot, ever earlier", _EVER_EARLIER),
    Shape("one hot slot, random starts", f"tstzrange(to_timestamp({_SCATTERED.format(10**9)}), NULL)"),
    Shape("mass eviction", _SIDE_BY_SIDE, evicted_at_once=True),
    Shape("wide values", "'[2026-01-01,)'::tstzrange", value="repeat(md5(i::text), 3200)", one_in=100),
    Shape(
        "mass eviction of wide values",
        _SIDE_BY_SIDE,
        value="repeat(md5(i::text), 32000)",
        one_in=500,
        evicted_at_once=True,
    ),
    Shape("several loads in a transaction", _EVER_EARLIER, entity="i % 1000", load_size=1000),
)


def _select(shape: Shape, first: int, last: int) -> str:
    # Each of these confidences is exact in a real.
    return (
        f"SELECT {shape.entity}, 'field', {shape.value}, {shape.period}, (i / 2::float8 ^ 24)::real"
        f" FROM (SELECT generate_series({first}, {last}) AS i) series"
    )


def _as_text(admin: Connection, query: str) -> bytes:
    with admin.cursor().copy(f"COPY ({query}) TO STDOUT") as copy:
        return b"".join(copy)


def time_shape(lab: Lab, shape: Shape, method: str, rows: int) -> Load:
    """On `hardened`, in one transaction, through its commit."""
    size = shape.load_size or rows
    queries = [_select(shape, first, min(rows, first + size - 1)) for first in range(1, rows + 1, size)]
    with lab.database(s.HARDENED) as database, database.connect() as admin:
        if shape.evicted_at_once:
            for query in queries:
                admin.execute(f"INSERT INTO fact ({_COLUMNS}) {query}")
            queries = ["SELECT 0, 'field', 'covers all time', NULL::tstzrange, 1"]
        sources = [[_as_text(admin, query)] if method == COPY else query for query in queries]
        load = time_writes(database, _COLUMNS, sources, rows)
        expected = rows + 1 if shape.evicted_at_once else rows
        if not load.failure and (stored := scalar(admin, "SELECT count(*) FROM fact")) != expected:
            raise ServerError(f"hardened stored {stored:,} of the {rows:,} rows of {shape.name}.")
    return load


def measure_shapes(lab: Lab, plan: Plan, progress: Progress) -> tuple[list[Table], list[Bar]]:
    """Each round times both sizes back to back. A figure is the median of the rounds'."""
    if s.HARDENED not in plan.systems:
        return [], []
    table = Table(
        "Ten times the rows, by the shape of the load",
        ["shape", "statement", "rows", "µs a row", "times the cost of a tenth", "MiB more than a tenth"],
        [],
        "On hardened, in one transaction.",
    )
    growths, memories = [], []
    for shape in SHAPES:
        progress(f"shapes: {shape.name}")
        tenth = max(1, plan.rows // shape.one_in // 10)
        for method in METHODS:
            pairs = [
                (time_shape(lab, shape, method, tenth), time_shape(lab, shape, method, 10 * tenth))
                for _ in range(plan.rounds)
            ]
            failure = next((load.failure for pair in pairs for load in pair if load.failure), "")
            growth = float("inf") if failure else median(big.seconds / small.seconds for small, big in pairs)
            memory = median(big.peak_mib - small.peak_mib for small, big in pairs)
            cost = failure or f"{median(big.seconds / big.rows for _, big in pairs) * 10**6:,.1f}"
            table.rows.append(
                [shape.name, method, f"{10 * tenth:,}", cost, f"{growth:.1f}", f"{memory:+.1f}"]
            )
            growths.append(growth)
            memories.append(memory)
    worst = "ten times the rows, worst shape"
    return [table], [
        at_most(f"{worst}: cost", max(growths), MOST_GROWTH, "times", "{:.1f}"),
        at_most(f"{worst}: memory", max(memories), MEMORY_GROWTH_MIB, "MiB more", MIB_FORM),
    ]
