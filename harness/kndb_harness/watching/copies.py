"""A copy of one relation's rows, kept up to date by reading only the versions that are new."""

import copy
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.queries import Row, repeated, rows_of

# The elements of a tid[] and of an xid[] in binary form, after the array's header.
_HEADER = 20
_PLACES = np.dtype([("size", ">i4"), ("block", ">u4"), ("offset", ">u2")])
_WRITERS = np.dtype([("size", ">i4"), ("xid", ">u4")])
_XID_BITS, _OFFSET_BITS = 32, 11  # a page holds fewer than 2,048 rows


def places(versions: Iterable[int]) -> str:
    """Where these versions are, as a tid[]."""
    tids = (divmod(version >> _XID_BITS, 1 << _OFFSET_BITS) for version in versions)
    return "{" + ",".join(f'"({block},{offset})"' for block, offset in tids) + "}"


def _version(place: str | None, xid: str | None) -> int:
    block, _, offset = (place or "")[1:-1].partition(",")
    return (int(block) << _OFFSET_BITS | int(offset)) << _XID_BITS | int(xid or 0)


class Copy:
    """A version is a row's place and the transaction that wrote it, which no other row has at once."""

    def __init__(self, source: str, items: str, *, versioned: bool = True) -> None:
        """`source` follows FROM. A view or another access method has no versions, and is read whole."""
        self.source, self._items, self.versioned = source, items, versioned
        self.rows: dict[int, Row] = {}
        self._versions: NDArray[np.uint64] = np.empty(0, np.uint64)

    def twin(self) -> "Copy":
        """For a database that was copied from this one's, in which every version is the same."""
        other = copy.copy(self)
        other.rows = dict(self.rows)
        return other

    def refresh(self, connection: Connection, *, anew: bool = False) -> tuple[dict[int, Row], dict[int, Row]]:
        """The versions that have gone and those that have come. Nothing changes if the server refuses."""
        if not self.versioned:
            gone = self.rows
            self.rows = dict(enumerate(rows_of(connection, f"SELECT {self._items} FROM {self.source}")))
            return gone, self.rows
        select = f"SELECT ctid, xmin, {self._items} FROM {self.source}"
        if anew or not self.rows:
            found = rows_of(connection, select)
            gone, self.rows = self.rows, {_version(*row[:2]): row[2:] for row in found}
            self._versions = np.sort(np.fromiter(self.rows, np.uint64, len(self.rows)))
            return gone, dict(self.rows)
        now = self._versions_now(connection)
        fresh = _missing(now, self._versions)
        found = rows_of(connection, f"{select} WHERE ctid = ANY ($1::tid[])", places(fresh)) if fresh else []
        gone = {version: self.rows.pop(version) for version in _missing(self._versions, now)}
        come = {_version(*row[:2]): row[2:] for row in found}
        self.rows.update(come)
        self._versions = now
        return gone, come

    def _versions_now(self, connection: Connection) -> NDArray[np.uint64]:
        result = repeated(connection, f"SELECT array_agg(ctid), array_agg(xmin) FROM {self.source}")
        if (tids := result.get_value(0, 0)) is None:
            return np.empty(0, np.uint64)
        where = np.frombuffer(tids, _PLACES, offset=_HEADER)
        writers = np.frombuffer(result.get_value(0, 1) or b"", _WRITERS, offset=_HEADER)["xid"]
        place = where["block"].astype(np.uint64) << np.uint64(_OFFSET_BITS) | where["offset"]
        return np.sort(place << np.uint64(_XID_BITS) | writers, kind="stable")


def _missing(these: NDArray[np.uint64], others: NDArray[np.uint64]) -> list[int]:
    """Those of the first sorted array that the second lacks."""
    if len(others):
        these = these[others[np.searchsorted(others, these).clip(max=len(others) - 1)] != these]
    absent: list[int] = these.tolist()
    return absent
