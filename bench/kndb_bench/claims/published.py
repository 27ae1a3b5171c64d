"""The figures that the KNDB paper prints. They are only ever shown beside ours."""

from kndb_bench import systems as s
from kndb_bench.claims import bookauthor, zheng

_SIZES = (1, 3, 5, 10, 20)


def _row(*figures: float) -> dict[int, float]:
    return dict(zip(_SIZES, figures, strict=False))


def _flat(figure: float, cells: int = 4) -> dict[int, float]:
    return _row(*[figure] * cells)


#: (data set, Sybil attack) -> system or algorithm -> attackers per item -> precision
PRECISION: dict[tuple[str, bool], dict[str, dict[int, float]]] = {
    (bookauthor.KEY, False): {
        s.PAPER.name: _flat(0.630),
        s.HARDENED.name: _flat(0.630),
        s.MUTANT.name: {5: 0.000},
        s.PG_TRIGGER.name: _flat(0.620),
        s.PG_MV.name: _row(0.460, 0.400, 0.320, 0.170),
        s.PG_LWW.name: _row(0.210, 0.130, 0.090, 0.040),
        s.PG_CONF.name: _flat(0.000),
        "TruthFinder": _flat(0.530),
        "CRH": _flat(0.580),
        "CATD": _flat(0.550),
        "ACCU": _flat(0.530),
    },
    (bookauthor.KEY, True): {
        s.PAPER.name: _flat(0.630),
        s.HARDENED.name: _flat(0.630),
        s.PG_MV.name: _row(0.490, 0.390, 0.330, 0.260),
        s.PG_CONF.name: _flat(0.000),
        "TruthFinder": _row(0.530, 0.470, 0.120, 0.010),
        "CRH": _row(0.580, 0.590, 0.590, 0.230),
        "CATD": _row(0.550, 0.550, 0.420, 0.100),
        "ACCU": _row(0.530, 0.530, 0.290, 0.060),
    },
    (zheng.KEY, True): {
        s.PAPER.name: _flat(0.927, 5),
        s.HARDENED.name: _flat(0.927, 5),
        s.MUTANT.name: {5: 0.000},
        s.PG_TRIGGER.name: _flat(0.927),
        s.PG_LWW.name: _row(0.401, 0.211, 0.130, 0.074),
        s.PG_MV.name: _row(0.375, 0.193, 0.127, 0.070),
        s.PG_CONF.name: _flat(0.000),
        "TruthFinder": _row(0.905, 0.690, 0.557, 0.494, 0.482),
        "CRH": _row(0.953, 0.951, 0.951, 0.951, 0.000),
        "CATD": _row(0.955, 0.953, 0.948, 0.000, 0.000),
        "ACCU": _row(0.964, 0.997, 1.000, 0.000, 0.000),
    },
}
HEAP_LIVE_ROWS = {bookauthor.KEY: "at most 124, mean 38.6"}
HONEST_SUPPORT = {
    bookauthor.KEY: "median 4, mean 7.3, 90th percentile 18, and a collapse predicted at 3 to 5",
    zheng.KEY: "median 14, and a collapse predicted at 14 to 20",
}
EDIT_CHAINS = {s.PAPER.name: 0.000, s.PG_LWW.name: 1.000}


def beside(ours: float, papers: float | None) -> str:
    """Ours, and in brackets the paper's figure and the difference."""
    if papers is None:
        return f"{ours:.3f}"
    difference = round(ours - papers, 3)
    return f"{ours:.3f} ({papers:.3f}, {f'{difference:+.3f}' if difference else '0'})"
