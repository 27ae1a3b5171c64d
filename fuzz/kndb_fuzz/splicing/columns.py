"""Pairs the columns of a passage's table with the subject's, by type where it can."""

import functools
import re
from collections.abc import Callable, Sequence

from kndb_fuzz.generator.case import Case
from kndb_fuzz.generator.odds import SELDOM
from kndb_fuzz.generator.table import Field
from kndb_harness.sql.quoting import unquoted

#: Types that mostly take one another's operators.
_NUMBERS = (r"int[248]?|(big|small)?serial[248]?", r"numeric|float[48]")
_LOOSE = (*_NUMBERS, r"text|varchar|bpchar|char|name|citext", r"date|timestamp(tz)?")  # and values too
_FAMILIES = (*_LOOSE, r"\w*range", r"_\w+", r"jsonb?")
_ODD_RATE = SELDOM  # of columns that take any partner of their family, and not the first


@functools.cache
def _family(base: str) -> str:
    return next((family for family in _FAMILIES if re.fullmatch(family, base)), base)


def fits(base: str, field: Field) -> bool:
    """Whether a value of the one is likely to be valid for the other. An unknown type is given the chance."""
    if (family := _family(base)) in _LOOSE:
        return family == _family(field.base) or (field.base == "text" and family in _NUMBERS)
    return base in ("", field.base)


def paired(case: Case, columns: Sequence[Sequence[str]]) -> dict[str, Field]:
    """No two get the same partner, and those for which none is left get none."""
    free, pairs = list(case.table.fields.values()), dict[str, Field]()
    preferences: tuple[Callable[[str, str, Field], bool], ...] = (
        lambda name, base, field: name == unquoted(field.name) and fits(base, field),
        lambda name, base, field: _family(base) == _family(field.base),
        lambda name, base, field: _family(base) in _NUMBERS and _family(field.base) in _NUMBERS,
        lambda name, base, field: fits(base, field),
        lambda name, base, field: field.base == "text",
        lambda name, base, field: True,
    )
    for is_partner in preferences:
        for name, base in columns:
            if name not in pairs and (options := [f for f in free if is_partner(name, base, f)]):
                pairs[name] = case.pick(options) if case.chance(_ODD_RATE) else options[0]
                free.remove(pairs[name])
    return pairs
