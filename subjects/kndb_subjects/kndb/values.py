"""Hints for the generator about `fact`: values that collide, the edges of each column, and rising ranks."""

import hashlib
from collections.abc import Callable, Sequence

from kndb_fuzz.generator.case import Case
from kndb_fuzz.generator.copydata import WIRES
from kndb_fuzz.generator.table import EVERY_RIGHT, Field, Row, Table
from kndb_fuzz.generator.trees import Cell
from kndb_fuzz.generator.values import push_to_edges
from kndb_subjects.kndb import wire
from kndb_subjects.kndb.fixture import COLUMN_DEFINITIONS, COLUMNS
from kndb_subjects.kndb.roles import OPERATOR, OWNER, SENSOR, WRITER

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
_ARITHMETIC = {
    "entity_id": ("entity_id % 1000 + 1",),
    "attribute": ("upper(attribute)",),
    "value": ("value || '+'", "upper(value)"),
    "sources": ("sources || 's4'::text", "sources[1:0]"),
    "valid_time": (
        "tstzrange(lower(valid_time), NULL)",
        "range_merge(valid_time, '[2021-01-01,2022-01-01)')",
    ),
    "sys_time": ("tstzrange(lower(sys_time), now())", "tstzrange(lower(sys_time), 'infinity')"),
    "ep_kind": (),
    "ep_specificity": ("ep_specificity + 1::int2",),
    "ep_confidence": ("ep_confidence / 2::real", "ep_confidence + 1e-7::real"),
}
_LIVE = "upper(sys_time) = 'infinity'"
_BASES = {"int": "int4", "real": "float4", "text[]": "_text"}
_WIRES = WIRES | {"_text": wire.sources, "tstzrange": wire.span, "epistemic.epistemic_kind": wire.kind}
_WRITING = frozenset({"SELECT", "INSERT", "UPDATE", "DELETE"})
#: How the many rows of one statement differ: each in a slot, in a period, or at a rank of its own.
_SPREADS: tuple[Callable[[int], dict[str, Cell]], ...] = (
    lambda n: {"entity_id": str(1000 + n)},
    lambda n: {"entity_id": str(1 + n // 40), "valid_time": f"[{2030 + n}-01-01,{2031 + n}-01-01)"},
    lambda n: {"entity_id": str(1 + n // 40), "ep_specificity": str(40 + n), "ep_confidence": "0.5"},
)


class _Fact(Table):
    def row(self, case: Case, role: str, *, honest: bool = False) -> Row:
        kinds = ORDINARY["ep_kind"]
        claims = role == SENSOR or (not (honest or case.careful) and case.chance(0.06))
        kind = case.favourite("kind", kinds, 3) if claims else kinds[0]
        made = case.rows_made
        cells = {
            "entity_id": self.usual_cell(case, "entity_id"),
            "attribute": self.usual_cell(case, "attribute"),
            "value": self.usual_cell(case, "value") if made % 2 else ORDINARY["value"][made // 2 % 4],
            "sources": None if kind == "MEASURED" else case.favourite("sources", ORDINARY["sources"], 1),
            "valid_time": self.usual_cell(case, "valid_time"),
            "ep_kind": kind,
            "ep_specificity": "0",
            "ep_confidence": "0.5",
        }
        _rank(case, cells)
        if not honest:
            push_to_edges(case, cells, (*COLUMNS, "sources", "ep_confidence"))
        return cells

    def usual_cell(self, case: Case, column: str) -> Cell:
        """One to three values, which may themselves be edges."""
        if column == "entity_id" and case.anchored:
            return case.anchored

        def palette() -> list[Cell]:
            slot = column in ("entity_id", "attribute")
            cells = list(ORDINARY[column][: case.pick((1, 1, 1, 2) if slot else (1, 3, 5))])
            if case.chance(0.08 if slot else 0.25):
                edge = case.habit(f"edge of {column}", lambda: case.below(len(EDGES[column])))
                cells = [*cells[case.below(2) :], EDGES[column][edge % len(EDGES[column])]]
            return cells

        return case.pick(case.habit(column, palette))

    def condition(self, case: Case) -> str | None:
        terms = [_LIVE] if case.chance(0.7) else ["upper(sys_time) < 'infinity'"] * case.chance(0.3)
        form = case.below(8)
        if form in (3, 4):
            column = ("entity_id", "attribute")[form - 3]
            terms.append(f"{column} = {self.fields[column].literal(self.usual_cell(case, column))}")
        elif form == 5:
            terms.append(f"ep_kind::text {case.pick(('=', '<>'))} 'INFERRED'")
        elif form > 5:
            among = f" WHERE {terms[0]}" if terms else ""
            order = case.pick(("ep_specificity, ep_confidence", "ep_specificity DESC, ep_confidence DESC"))
            terms.append(
                f"ep_specificity = (SELECT ep_specificity FROM fact{among} ORDER BY {order} LIMIT 1)"
            )
        return " AND ".join(terms) or None

    def assignable(self, role: str) -> Sequence[str]:
        return (*COLUMNS, "value", "value", "valid_time", "valid_time", "sources", "sys_time")

    def filler(self, case: Case, role: str) -> Callable[[int], Row]:
        row, spread = self.row(case, role, honest=True), case.favourite("spread", _SPREADS)
        row["attribute"] = (row["attribute"] or "")[:80]
        return lambda n: row | spread(n)

    def apart(self, case: Case) -> Cell:
        """The usual slots fill at once, and an empty one is another matter: it has no row to lock."""
        return str(10 + case.rows_made)

    def tests(self) -> Sequence[str]:
        return ("entity_id > 0", _LIVE, "ep_kind::text = 'INFERRED'")

    def new_keys(self) -> Sequence[str]:
        wide = "entity_id, attribute, ep_specificity, ep_confidence"
        narrow = ("entity_id, attribute", "entity_id, attribute, value", "value")
        return [f"({columns})" for columns in (*narrow, wide, wide, wide + ", valid_time")]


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


def _field(name: str) -> Field:
    base, options = _BASES.get(TYPES[name], TYPES[name]), COLUMN_DEFINITIONS[name].partition(" ")[2]
    return Field(
        name, TYPES[name], ORDINARY[name], EDGES[name], _ARITHMETIC[name], base, options, _WIRES[base]
    )


FACT: Table = _Fact(
    "fact",
    {name: _field(name) for name in COLUMNS},
    {WRITER: _WRITING, SENSOR: _WRITING, OPERATOR: _WRITING | {"MAINTAIN"}, OWNER: EVERY_RIGHT},
)
