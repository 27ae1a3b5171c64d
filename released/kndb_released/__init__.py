"""Keeps released import paths working. `paths` lists them.

The other modules here give a function its released signature, where the engine's now takes a subject.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from kndb_released.paths import MOVED


def _homes(path: str) -> list[ModuleType]:
    return [importlib.import_module(home) for home in MOVED[path]]


class _OldModule(ModuleType):
    """Reads and writes go to the module that holds the name now."""

    def __getattr__(self, name: str) -> Any:
        if f"{self.__name__}.{name}" in MOVED and name not in _exported(self.__name__):
            return importlib.import_module(f"{self.__name__}.{name}")
        if name == "__all__":
            return _exported(self.__name__) or [name for name in dir(self) if name[0] != "_"]
        for home in () if name.startswith("__") else _homes(self.__name__):
            if hasattr(home, name):
                return getattr(home, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, _OldModule):  # the import system binds a submodule, which __getattr__ finds
            return
        homes = () if name.startswith("__") else _homes(self.__name__)
        if home := next((home for home in homes if hasattr(home, name)), None):
            vars(self).setdefault("__patched__", {}).setdefault(name, (home, getattr(home, name)))
            setattr(home, name, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        """This is how a patch is undone on an object that did not itself hold the name."""
        if patch := vars(self).get("__patched__", {}).pop(name, None):
            setattr(patch[0], name, patch[1])
        else:
            super().__delattr__(name)

    def __dir__(self) -> list[str]:
        return sorted({name for home in _homes(self.__name__) for name in dir(home)})


def _exported(path: str) -> list[str]:
    return list(getattr(_homes(path)[0], "__all__", ()))


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, is_package=True) if fullname in MOVED else None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        module.__doc__ = f"Moved to {' and '.join(MOVED[module.__name__])}."


def install() -> None:
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
