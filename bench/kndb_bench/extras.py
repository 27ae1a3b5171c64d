"""SciPy, which is large and serves only the benchmarks, and so is an extra."""

import importlib
from types import ModuleType

from kndb_harness.errors import InputError


def special_functions() -> ModuleType:
    """A command calls this before it starts work, so as not to fail at its end."""
    try:
        return importlib.import_module("scipy.special")
    except ImportError:
        raise InputError(
            "This benchmark needs SciPy. Install kndb-fuzz with its extra: pip install '.[bench]'"
        ) from None
