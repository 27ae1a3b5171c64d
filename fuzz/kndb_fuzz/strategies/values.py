"""What goes in the columns: a few ordinary values, so that rows collide, and the edges of each type."""

import hashlib
from collections.abc import Callable, Sequence

from kndb_fuzz.strategies.case import Case
from kndb_fuzz.trees import Cell
from kndb_harness.fixture import COLUMNS
from kndb_harness.roles import SENSOR

_COMPRESSED = "k" * 3000
_OUT_OF_LINE = "".join(hashlib.sha256(bytes([n])).hexdigest() for n in range(70))

#: The first value of each column is the one that reduction moves toward.
ORDINARY: dict[str, tuple[Cell, ...]] = {
    "entity_id": ("1", "2", "3"),
    "attribute": ("a", "b"),
    "value": ("x", "y", "z", "w"),
    "sources": ("{s1}", "{s2}", "{s1,s3}"),
    "valid_time": (
        "[2020-01-01,infinity)",
        "[2020-01-01,2021-01-01)",
        "[2021-01-01,2022-01-01)",
        "[2020-06-01,2021-06-01)",
        "[2022-01-01,)",
    ),
    "sys_time": ("[2000-01-01,infinity)", "[2000-01-01,2001-01-01)"),
    "ep_kind": ("INFERRED", "DERIVED", "MEASURED"),
    "ep_specificity": ("0", "1", "2"),
    "ep_confidence": ("0.5", "0.9", "0.1", "0.7"),
}
EDGES: dict[str, tuple[Cell, ...]] = {
    "entity_id": ("0", "-1", "2147483647", "-2147483648", "65537"),
    "attribute": ("", "A", "a ", "it's", "\u00e9", "%", "a" * 70, _COMPRESSED, _OUT_OF_LINE),
    "value": (None, "", "<b>'\"\\\t\n", "\U0001f600", _COMPRESSED, _COMPRESSED[1:] + "j", _OUT_OF_LINE),
    "sources": (
        *(None, "{}", "{s1}", "{s4}", "{s1,s4}", "{s4,s1}", "{NULL}", "{s1,NULL}", "{S1}", '{""}'),
        *("{{s1},{s4}}", "{{s1,s4}}", "[0:0]={s4}", "{s1,s1}", "{" + "s1," * 70 + "s4}"),
    ),
    "valid_time": (
        *(None, "empty", "(,)", "[-infinity,infinity]", "[infinity,infinity]", "(,2020-01-01]"),
        *("[2021-01-01,2021-01-01]", "[2020-01-01,2021-01-01]", "(2021-01-01,2022-01-01)"),
    ),
    "sys_time": (
        *(None, "empty", "(,)", "[2000-01-01,)", "[2000-01-01,infinity]", "[2000-01-01,infinity)"),
        *("[2000-01-01,2001-01-01)", "[2000-01-01,2999-01-01)", "[2999-01-01,infinity)"),
    ),
    "ep_kind": ("MEASURED", "DERIVED", "INFERRED", "measured", None),
    "ep_specificity": ("-1", "32767", "-32768", "255", "256"),
    "ep_confidence": (
        *("1", "0", "1.5", "-0.5", "NaN", "Infinity", "-Infinity", "0.99999994", "0.50000006", "1e-45"),
    ),
}
TYPES = {
    "entity_id": "int",
    "attribute": "text",
    "value": "text",
    "sources": "text[]",
    "valid_time": "tstzrange",
    "sys_time": "tstzrange",
    "ep_kind": "epistemic.epistemic_kind",
    "ep_specificity": "int2",
    "ep_confidence": "real",
}


def edge_cell(case: Case, column: str) -> Cell:
    # NULL gets past a NOT NULL column only if a schema change has been there first.
    if column in case.touched_columns and case.chance(0.3):
        return None
    cells = EDGES[column]
    if case.chance(0.3):  # the edge that this script keeps to, or one beside it in the list
        at = case.habit(f"edge of {column}", lambda: case.below(len(cells)))
        return cells[(at + case.below(3) - 1) % len(cells)]
    return case.pick(cells)


def any_cell(case: Case, column: str) -> Cell:
    return edge_cell(case, column) if case.chance(0.5) else case.pick(ORDINARY[column])


def favourite_column(case: Case, purpose: str, columns: Sequence[str], count: int) -> str:
    if case.touched_columns and case.chance(0.3):
        return case.pick(case.touched_columns)
    return case.favourite(purpose, columns, count)


def usual_cell(case: Case, column: str) -> Cell:
    """One of the one to three values that this script keeps to, which may themselves be edges."""

    if column == "entity_id" and case.entity:
        return case.entity

    def palette() -> list[Cell]:
        slot = column in ("entity_id", "attribute")
        cells = list(ORDINARY[column][: case.pick((1, 1, 1, 2) if slot else (1, 3, 5))])
        if case.chance(0.08 if slot else 0.25):
            edge = case.habit(f"edge of {column}", lambda: case.below(len(EDGES[column])))
            cells = [*cells[case.below(2) :], EDGES[column][edge]]
        return cells

    return case.pick(case.habit(column, palette))


def row(case: Case, role: str, *, honest: bool = False) -> dict[str, Cell]:
    """A row that the role may write; unless `honest`, now and then with one column pushed to an edge."""
    case.rows_made += 1
    kinds = ORDINARY["ep_kind"]
    claims = role == SENSOR or (not (honest or case.careful) and case.chance(0.06))
    kind = case.favourite("kind", kinds, 3) if claims else kinds[0]
    cells = {
        "entity_id": usual_cell(case, "entity_id"),
        "attribute": usual_cell(case, "attribute"),
        "value": usual_cell(case, "value")
        if case.rows_made % 2
        else ORDINARY["value"][case.rows_made // 2 % 4],
        "sources": None if kind == "MEASURED" else case.favourite("sources", ORDINARY["sources"], 1),
        "valid_time": usual_cell(case, "valid_time"),
        "ep_kind": kind,
        "ep_specificity": "0",
        "ep_confidence": "0.5",
    }
    _rank(case, cells)
    oddness = case.habit("oddness", lambda: case.pick((0.05, 0.2, 0.5)))
    while not honest and case.chance(oddness / (4 if case.careful else 1)):
        column = favourite_column(case, "odd column", (*COLUMNS, "sources", "ep_confidence"), 3)
        cells[column] = edge_cell(case, column)
        oddness /= 4
    return cells


def _rank(case: Case, cells: dict[str, Cell]) -> None:
    """Ranks that rise keep evictions coming; ranks that stall make ties; ranks at random make losers."""
    trend = case.habit("trend", lambda: case.pick(("rise", "rise", "stall", "wander")))
    if trend == "wander" and not case.careful:
        cells["ep_specificity"] = case.pick(ORDINARY["ep_specificity"])
        cells["ep_confidence"] = case.pick(ORDINARY["ep_confidence"])
        return
    level = max(0, case.rows_made // (3 if trend == "stall" else 1) - case.pick((0, 0, 0, 0, 1, 3)))
    per_step = case.habit("levels of confidence", lambda: case.pick((1, 9)))
    cells["ep_specificity"] = str(level // per_step)
    cells["ep_confidence"] = f"0.{1 + level % 9}" if per_step > 1 else "0.5"


#: How the many rows of one statement differ: each in a slot, in a period, or at a rank of its own.
_SPREADS: tuple[Callable[[int], dict[str, Cell]], ...] = (
    lambda n: {"entity_id": str(1000 + n)},
    lambda n: {"entity_id": str(1 + n // 40), "valid_time": f"[{2030 + n}-01-01,{2031 + n}-01-01)"},
    lambda n: {"entity_id": str(1 + n // 40), "ep_specificity": str(40 + n), "ep_confidence": "0.5"},
)


def batch(case: Case, role: str, *, bulk: bool = False) -> tuple[tuple[str, ...], list[dict[str, Cell]]]:
    """Rows for one statement, and the columns that it names."""
    honest = bulk and case.chance(0.6)  # one bad row would undo the whole load
    rows = [row(case, role, honest=honest) for _ in range(case.pick((1, 1, 1, 1, 1, 2, 2, 3)))]
    if len(rows) > 1 and case.chance(0.3):
        rows[0]["entity_id"] = str(100 + case.rows_made)
    if bulk:  # past the sizes at which buffers flush and caches grow
        filler = row(case, role, honest=True)
        filler["attribute"] = (filler["attribute"] or "")[:80]
        spread = case.favourite("spread", _SPREADS)
        start = case.below(len(rows) + 1)
        count = case.pick((5, 9, 9, 17, 17, 33, 33, 70, 70, 130, 260, 1001))
        rows[start:start] = (filler | spread(n) for n in range(count))
    columns = [name for name in COLUMNS if any(name in cells for cells in rows)]
    for cells in rows:
        cells.setdefault("sys_time", ORDINARY["sys_time"][0])
    if case.chance(0.06):
        columns.remove(case.pick(columns[2:]))
    return tuple(columns), rows
