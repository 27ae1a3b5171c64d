"""Reads what the libraries of an instrumented build have run."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kndb_harness.coverage.listing import Hit, Listing
from kndb_harness.coverage.mapping import mapped
from kndb_harness.servers.instrumenting import BLOCKS_FILE

_PLACES = 1 << 25
_LAYOUT = np.dtype([("ran", "u1", _PLACES)])


class Blocks:
    def __init__(self, build: Path, cluster: Path, left_out: Collection[str] = ()) -> None:
        """`left_out` are files of the build that are no part of the enforcer."""
        listed = json.loads((build / BLOCKS_FILE).read_text())
        texts = {name: text.split("\n") for name, text in listed["texts"].items() if name not in left_out}
        functions: defaultdict[str, dict[int, str]] = defaultdict(dict)
        self._cluster = cluster
        self._maps: dict[str, NDArray[np.void]] = {}
        self._places: dict[str, NDArray[np.intp]] = {}
        self._lines: dict[str, list[tuple[str, int]]] = {}
        for library, rows in listed["libraries"].items():
            rows = [row for row in rows if _is_code(texts.get(row[1], []), row[2]) and row[0] < 4 * _PLACES]
            self._places[library] = np.array([row[0] // 4 for row in rows], np.intp)
            self._lines[library] = [(row[1], row[2]) for row in rows]
            for _, file, line, function in rows:
                functions[file][line] = function
        self.listings = [
            Listing(file, "C", listed["texts"][file], dict.fromkeys(lines, 1), lines)
            for file, lines in sorted(functions.items())
        ]
        self._by_file = {listing.name: listing for listing in self.listings}

    def ran(self, *, forget: bool) -> Iterator[Hit]:
        for library in self._places.keys() - self._maps.keys():
            if (shared := mapped(self._cluster / f"{library}.blocks", _LAYOUT)) is not None:
                self._maps[library] = shared
        for library, shared in self._maps.items():
            rows = np.flatnonzero(shared["ran"][self._places[library]])
            if forget:
                shared["ran"][self._places[library][rows]] = 0
            for row in rows:
                file, line = self._lines[library][row]
                yield self._by_file[file], line, 0


def _is_code(lines: list[str], number: int) -> bool:
    return 0 < number <= len(lines) and lines[number - 1].strip() not in ("", "{", "}")
