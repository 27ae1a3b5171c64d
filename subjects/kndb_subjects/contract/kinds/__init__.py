"""The kinds of promise. Each is one class in one module here, and is found without being listed."""

import importlib
import pkgutil

from kndb_subjects.contract.kinds.base import KINDS, Bound

__all__ = ["KINDS", "Bound"]

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
