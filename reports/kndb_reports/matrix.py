"""Arranges the flat list of cells into families and rows."""

from collections import Counter
from dataclasses import dataclass, field

from kndb_harness.results import Cell, Verdict
from kndb_reports.digest import cell_status


@dataclass
class Row:
    first: Cell  # names and describes the attack
    cells: dict[str, Cell] = field(default_factory=dict)  # by target


@dataclass
class Family:
    name: str
    rows: list[Row]

    def tally(self, target: str) -> Counter[Verdict]:
        return Counter(row.cells[target].verdict for row in self.rows if target in row.cells)

    def needs_attention(self, subject: str) -> bool:
        cells = (row.cells[subject] for row in self.rows if subject in row.cells)
        return any(cell_status(cell) in ("new", "inconclusive") for cell in cells)


def families(cells: list[Cell]) -> list[Family]:
    """Families in the order in which they first appear, with the corpus last."""
    grouped: dict[str, dict[tuple[str, str], Row]] = {}
    for cell in cells:
        rows = grouped.setdefault(cell.family or "attacks", {})
        rows.setdefault((cell.attack, cell.role), Row(cell)).cells[cell.target] = cell
    found = [Family(name, list(rows.values())) for name, rows in grouped.items()]
    return sorted(found, key=lambda family: family.name == "corpus")
