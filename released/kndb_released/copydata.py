"""COPY data, for the nine columns."""

from collections.abc import Sequence

from kndb_fuzz.generator import copydata
from kndb_subjects.kndb.values import FACT


def as_binary(columns: Sequence[str], rows: copydata.Rows) -> bytes:
    return copydata.as_binary({name: FACT.fields[name].wire or str.encode for name in columns}, rows)
