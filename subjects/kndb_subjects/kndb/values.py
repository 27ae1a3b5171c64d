"""Hints for the generator about `fact`: values that collide, the edges of each column, and rising ranks."""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence

from kndb_fuzz.generator import neighbours, timelines
from kndb_fuzz.generator.case import Case
from kndb_fuzz.generator.copydata import WIRES
from kndb_fuzz.generator.odds import (
    EVENLY,
    HARDLY_EVER,
    MOSTLY,
    NEARLY_ALWAYS,
    OFTEN,
    RARELY,
    SELDOM,
    SOMETIMES,
)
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
        *("[-infinity,-infinity]", "(infinity,)", "[4713-01-01 BC,0001-01-01)", "[294276-12-31,infinity)"),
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
_ARITHMETIC = {
    "entity_id": ("entity_id % 1000 + 1",),
    "attribute": ("upper(attribute)",),
    "value": ("value || '+'", "upper(value)"),
    "sources": ("sources || 's4'::text", "sources[1:0]"),
    "valid_time": (
        "tstzrange(lower(valid_time), NULL)",
        "range_merge(valid_time, '[2021-01-01,2022-01-01)')",
        "tstzrange(lower(valid_time) + '1 day', upper(valid_time) + '1 day')",
        "tstzrange(lower(valid_time) - '1 day'::interval, upper(valid_time) - '1 day'::interval)",
    ),
    "sys_time": ("tstzrange(lower(sys_time), now())", "tstzrange(lower(sys_time), 'infinity')"),
    "ep_kind": (),
    "ep_specificity": ("ep_specificity + 1::int2",),
    "ep_confidence": ("ep_confidence / 2::real", "ep_confidence + 1e-7::real"),
}
_LIVE = "upper(sys_time) = 'infinity'"
_WIRES = {"sources": wire.sources, "valid_time": wire.span, "sys_time": wire.span, "ep_kind": wire.kind}
_WRITING = frozenset({"SELECT", "INSERT", "UPDATE", "DELETE"})
#: How the many rows of one statement differ: each in a slot, in a period, or at a rank of its own.
_SPREADS: tuple[Callable[[int], dict[str, Cell]], ...] = (
    lambda n: {"entity_id": str(1000 + n)},
    lambda n: {"entity_id": str(1 + n // 40), "valid_time": f"[{2030 + n}-01-01,{2031 + n}-01-01)"},
    lambda n: {"entity_id": str(1 + n // 40), "ep_specificity": str(40 + n), "ep_confidence": "0.5"},
)
#: How a large state spreads over one column: as SQL, and as a cell with its number left open.
_SERIES_KEYS = {"entity_id": ("nth", "{}"), "attribute": ("'a' || nth", "a{}")}
_HONEST_SOURCES = (*ORDINARY["sources"] * 3, None, "{}", "{s1,s1}", "{s3,s2,s1}", "{{s1,s2,s3},{s3,s2,s1}}")
#: Where specificity starts, and where confidence does if it is to rise by the least that it can.
_LOWEST_RANKS = (*[(0, "")] * 9, (120, ""), (250, ""), (32700, ""), (0, "0.5"), (0, "0"), (0, "0.99999946"))


class _Fact(Table):
    def row(self, case: Case, role: str, *, honest: bool = False) -> Row:
        kind, made = _kind(case, role, honest=honest), case.rows_made
        value = self.usual_cell(case, "value") if made % 2 else ORDINARY["value"][made // 2 % 4]
        cells = {
            "entity_id": self.usual_cell(case, "entity_id"),
            "attribute": self.usual_cell(case, "attribute"),
            "value": f"v{made}" if case.crowded and case.chance(NEARLY_ALWAYS) else value,
            "sources": None if kind == "MEASURED" else self.usual_cell(case, "sources"),
            "valid_time": self.usual_cell(case, "valid_time"),
            "ep_kind": kind,
            "ep_specificity": "0",
            "ep_confidence": "0.5",
        }
        _rank(case, cells)
        if kind == "DERIVED" and honest and cells["sources"] in (None, "{}"):
            cells["sources"] = ORDINARY["sources"][0]
        _leave_out(case, cells)
        if not honest:
            push_to_edges(case, cells, (*COLUMNS, "sources", "ep_confidence"))
        return cells

    def usual_cell(self, case: Case, column: str) -> Cell:
        """One to three values, which may themselves be edges."""
        if column == "entity_id" and case.anchored:
            return case.anchored
        if column == "valid_time" and (case.crowded or case.trait("on a timeline", SOMETIMES)):
            return case.pick(EDGES[column]) if case.chance(HARDLY_EVER) else timelines.period(case)
        if column == "sources":
            return _sources(case)
        if (
            column == "attribute"
            and (pinned := _filled(case, "epistemic.slot_kind"))
            and case.chance(SOMETIMES)
        ):
            return pinned[0]
        if column in case.objects["spread", ""] and case.chance(MOSTLY):
            return _SERIES_KEYS[column][1].format(case.below(case.extent + 1))

        def palette() -> Sequence[Cell]:
            slot = column in ("entity_id", "attribute")
            cells = list(ORDINARY[column][: case.pick((1, 1, 1, 2) if slot else (1, 3, 5))])
            if case.chance(SELDOM if slot else SOMETIMES):
                edge = case.once(f"edge of {column}", lambda: case.below(len(EDGES[column])))
                cells = [*cells[case.below(2) :], EDGES[column][edge % len(EDGES[column])]]
            return neighbours.maybe_twins(case, self.fields[column], cells[-1]) or cells

        return case.pick(case.once(column, palette))

    def current(self) -> str | None:
        return _LIVE

    def one_row(self, case: Case) -> str | None:
        recent = case.inserted[self.name][-case.pick((1, 2, 4, 8)) :]
        if recent and case.chance(MOSTLY):
            row, columns = case.pick(recent), ("entity_id", "attribute", "value")[case.pick((0, 2)) :]
            terms = [f"{name} = {self.fields[name].literal(row.get(name))}" for name in columns]
        else:
            slot = ("entity_id", "attribute")
            terms = [f"{name} = {self.fields[name].literal(self.usual_cell(case, name))}" for name in slot]
            terms.append(f"valid_time && '{timelines.moment(case)}'")
        return " AND ".join((_LIVE, *terms))

    def correction(self, case: Case, columns: Sequence[str]) -> tuple[str | None, Row]:
        which, cells = super().correction(case, columns)
        if "valid_time" in cells and case.inserted[self.name] and case.chance(OFTEN):
            row = case.pick(case.inserted[self.name][-4:])
            which = f"{_LIVE} AND value = {self.fields['value'].literal(row.get('value'))}"
            cells["valid_time"] = timelines.beside(case, row.get("valid_time"))
        return which, cells

    def correctable(self, role: str) -> Sequence[str]:
        return ("valid_time", "valid_time", "valid_time", "value", "value", "sources")

    def series(self, case: Case, role: str, size: int) -> dict[str, str]:
        """Low ranks, which later rows beat; and each series a little higher than the last."""
        case.rows_made += 1
        row = self.row(case, role, honest=True) | {"ep_specificity": "0"}
        row["attribute"] = (row["attribute"] or "")[:80] if size > 70 else row["attribute"]
        items = {name: self.fields[name].typed(cell) for name, cell in row.items()}
        items |= {"value": "'n' || nth", "ep_confidence": f"{min(case.rows_made, 90) / 1000}::real"}
        spread = case.favourite("series", ("periods",) * 4 + ("ranks", "ranks", *_SERIES_KEYS, "all"))
        line, length = timelines.timeline(case), case.pick((1, 1, 1, 0))
        brackets = timelines.brackets(case).replace("[]", "[)")
        if spread in _SERIES_KEYS:
            case.objects["spread", ""].append(spread)
            return items | {spread: _SERIES_KEYS[spread][0]}
        if spread != "periods":  # in the order of the series, each beats the one before
            items["ep_confidence"] = f"({min(case.rows_made, 90) / 1000} + row_number() OVER () / 1e7)::real"
        if spread != "ranks":
            number = case.pick(("nth", "nth", "2 * nth")) if spread == "periods" else f"nth % {size // 4}"
            items["valid_time"] = line.series(number, length, brackets)
        return items

    def condition(self, case: Case) -> str | None:
        terms = [_LIVE] if case.chance(MOSTLY) else case.pick(([], [], ["upper(sys_time) < 'infinity'"]))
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

    def repeatable(self, case: Case, role: str) -> Row:
        """A row that is valid at no time has no rival."""
        return self.row(case, role, honest=True) | ({"valid_time": "empty"} if case.chance(MOSTLY) else {})

    def tests(self) -> Sequence[str]:
        return ("entity_id > 0", _LIVE, "ep_kind::text = 'INFERRED'", "isempty(valid_time)")

    def new_keys(self) -> Sequence[str]:
        wide = "entity_id, attribute, ep_specificity, ep_confidence"
        narrow = ("entity_id, attribute", "entity_id, attribute, value", "value")
        return [
            f"({columns})" for columns in (*narrow, wide, wide, wide + ", valid_time", wide + ", sys_time")
        ]


def _kind(case: Case, role: str, *, honest: bool) -> Cell:
    """The lowest, unless the role is entitled to more or is out to forge."""
    was_entitled = role in case.objects["once entitled", ""]
    if honest and case.crowded and not case.trait("mixed kinds", SOMETIMES):
        claims = was_entitled and case.chance(SOMETIMES)  # one row of a higher kind would keep the crowd out
    elif role == SENSOR or was_entitled:
        claims = True
    else:
        claims = not (honest or case.careful) and case.chance(EVENLY if case.daring else RARELY)
    return case.favourite("kind", ORDINARY["ep_kind"], 3) if claims else ORDINARY["ep_kind"][0]


def _leave_out(case: Case, cells: Row) -> None:
    """Some scripts put NULL in a column now and then."""
    if case.trait("nulls", SELDOM) and cells["ep_kind"] != "DERIVED" and case.chance(SOMETIMES):
        cells[case.pick(("value", "sources", "sources", "valid_time"))] = None
    if case.trait("kinds left out", RARELY) and case.chance(EVENLY):
        cells["ep_kind"] = None


def spare_sources(case: Case) -> tuple[str, str]:
    """Two that are not registered, unless the script sees to that, and that look alike."""
    field = Field("", "text", ())

    def choose() -> tuple[str, str]:
        name = case.pick(("s4", "s4", "s" * 70))
        return case.pick(((name, name), (name, f"{name}b"), neighbours.twins(case, field, name)))

    return case.once("spare sources", choose)


def _filled(case: Case, registry: str) -> list[str]:
    """Keys of a registry that has been given many: early ones, late ones, and ones that it lacks."""
    sizes = case.objects["filled", registry]
    return [f"r{case.pick((1, 2, int(size) - 1, int(size), int(size) + 1))}" for size in sizes * 4]


def _sources(case: Case) -> Cell:
    if case.objects["registry", "changed"] and case.chance(SELDOM if case.careful else SOMETIMES):
        name = case.pick((*spare_sources(case), "s1", "s2", *_filled(case, "epistemic.source_registry")))
        name = name if name.isalnum() else f'"{name}"'
        return case.pick((f"{{{name}}}", f"{{s3,{name}}}"))
    return case.favourite("sources", _HONEST_SOURCES, 2)


def _rank(case: Case, cells: dict[str, Cell]) -> None:
    """Ranks that rise keep evictions coming; ranks that stall make ties; ranks at random make losers."""
    trend = case.settled("trend", ("rise", "rise", "stall", "wander"))
    if trend == "wander" and not case.careful and not (case.crowded and case.chance(MOSTLY)):
        cells["ep_specificity"] = case.pick(ORDINARY["ep_specificity"])
        cells["ep_confidence"] = case.pick(ORDINARY["ep_confidence"])
        return
    level = case.rows_made
    if (trend == "stall" and not case.careful) or case.objects["tie-break", "changed"]:
        level -= level % 3
    if not case.careful or case.chance(SELDOM):
        level = max(0, level - case.pick((0, 0, 0, 0, 1, 3)))
    per_step = case.settled("levels of confidence", (1, 9))
    base, least = case.settled("lowest rank", _LOWEST_RANKS)
    cells["ep_specificity"] = str(min(base + level // per_step, 32767))
    if least:
        cells["ep_confidence"] = neighbours.next_real(least, level % per_step)
    else:
        cells["ep_confidence"] = f"0.{1 + level % 9}" if per_step > 1 else "0.5"


def hinted(table: Table) -> Table:
    """The table as the catalog describes it, with these hints in place of what the survey would guess."""
    fields = {
        name: dataclasses.replace(
            table.fields[name],
            ordinary=ORDINARY[name],
            edges=EDGES[name],
            formulas=_ARITHMETIC[name],
            wire=_WIRES.get(name, table.fields[name].wire),
        )
        for name in COLUMNS
    }
    return _Fact("fact", fields, table.rights, attached=table.attached, indexes=table.indexes)


def _declared(name: str) -> Field:
    kind, _, options = COLUMN_DEFINITIONS[name].partition(" ")
    base = {"int": "int4", "real": "float4", "text[]": "_text"}.get(kind, kind)
    return Field(name, kind, (), base=base, options=options, wire=WIRES.get(base))


_RIGHTS = {WRITER: _WRITING, SENSOR: _WRITING, OPERATOR: _WRITING | {"MAINTAIN"}, OWNER: EVERY_RIGHT}
#: As the set-up declares it, for where there is no server to ask.
FACT = hinted(Table("fact", {name: _declared(name) for name in COLUMNS}, _RIGHTS))
