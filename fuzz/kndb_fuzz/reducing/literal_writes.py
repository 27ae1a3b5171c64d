"""The parts of candidates that do what a commit was seen to do by a literal INSERT, UPDATE or DELETE.

One rule thus undoes every wrapper and every form of write. Whatever survives it is part of the cause. The
subject says which rows the commit changed, as only it can read its observations.
"""

from collections.abc import Iterable, Mapping, Sequence

from kndb_fuzz.reducing.steps import is_transaction_control
from kndb_harness.judging.history import Event

Cells = Mapping[str, str]  # a row's values as SQL, by column


def insert_sql(table: str, rows: Sequence[Cells]) -> str:
    values = "), (".join(", ".join(row.values()) for row in rows)
    return f"INSERT INTO {table} ({', '.join(rows[0])}) VALUES ({values})"


def assignments(old: Cells, new: Cells) -> list[str]:
    """For the SET clause that turns one row into the other."""
    return [f"{column} = {sql}" for column, sql in new.items() if old.get(column) != sql]


def last_writers(events: Iterable[Event], count: int) -> list[Event]:
    """The steps of a commit that are likeliest to have done its work, the latest first."""
    return [event for event in events if not is_transaction_control(event.step)][::-1][:count]
