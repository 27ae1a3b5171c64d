"""Our side of the files that mapping.h makes."""

import mmap
import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

#: A count matters only by its size: 1, 2, 3, 4 to 7, and so on.
_BUCKETS = np.array([count if count < 4 else count.bit_length() + 1 for count in range(256)])


def mapped(path: Path, layout: np.dtype[np.void]) -> NDArray[np.void] | None:
    """One record. None until the server has made the file."""
    try:
        descriptor = os.open(
            path, os.O_RDWR | os.O_NOFOLLOW
        )  # the folder is the server's, and we may be root
    except FileNotFoundError:
        return None
    try:
        if os.fstat(descriptor).st_size != layout.itemsize:
            return None
        return np.ndarray((), layout, mmap.mmap(descriptor, 0))
    finally:
        os.close(descriptor)


def taken(counts: NDArray[np.uint8]) -> list[int]:
    """Each count that is not 0, as one number for its place and its size. It is then set to 0."""
    places = np.flatnonzero(counts != 0)
    found: list[int] = (places * 16 + _BUCKETS[counts[places]]).tolist()
    counts[places] = 0
    return found
