"""Values that careless code takes for one another: next to each other, alike in part, or alike in hash."""

import struct
from collections.abc import Sequence

from kndb_fuzz.generator.case import Case
from kndb_fuzz.generator.odds import OFTEN, SOMETIMES
from kndb_fuzz.generator.table import Field
from kndb_fuzz.generator.trees import Cell

_INTEGER_BITS = {"int2": 16, "int4": 32, "int8": 64}


def maybe_twins(case: Case, field: Field, cell: Cell) -> Sequence[Cell]:
    """Sometimes `twins`, if the column is of integers or of text. Otherwise nothing."""
    if cell and type(cell) is str and (field.is_integer or field.base == "text") and case.chance(SOMETIMES):
        return twins(case, field, cell)
    return ()


def twins(case: Case, field: Field, cell: str) -> tuple[str, str]:
    """The value and a neighbour of it; or two others, which the server hashes alike."""
    colliding = case.world.collisions.get(field.base)
    if colliding and case.chance(OFTEN):
        return case.pick(colliding)
    return cell, neighbour(case, field, cell)


def neighbour(case: Case, field: Field, cell: str) -> str:
    if bits := _INTEGER_BITS.get(field.base):
        number, limit = int(cell), 2 ** (bits - 1)
        near = (number + 1, number - 1, -number, number + 2 ** (bits // 2), number + limit)
        return str((case.pick(near) + limit) % (2 * limit) - limit)
    if field.base == "float4":
        return next_real(cell, case.pick((1, -1)))
    return case.pick((f"{cell} ", f"{cell}b", cell.swapcase(), cell[:-1], f"{cell[:-1]}~", f"~{cell[1:]}"))


def next_real(cell: str, steps: int) -> str:
    """So many values of type `real` further from zero."""
    (bits,) = struct.unpack("I", struct.pack("f", float(cell)))
    return f"{struct.unpack('f', struct.pack('I', max(0, bits + steps)))[0]:.9g}"
