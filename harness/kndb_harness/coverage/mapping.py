"""Our side of the files that mapping.h makes."""

import mmap
import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


def mapped(path: Path, layout: np.dtype[np.void]) -> NDArray[np.void] | None:
    """One record. None until the server has made the file."""
    try:  # the folder is the server's, and we may be root
        descriptor = os.open(path, os.O_RDWR | os.O_NOFOLLOW)
    except FileNotFoundError:
        return None
    with os.fdopen(descriptor, "r+b"):
        if os.fstat(descriptor).st_size != layout.itemsize:
            return None
        return np.ndarray((), layout, mmap.mmap(descriptor, 0))
