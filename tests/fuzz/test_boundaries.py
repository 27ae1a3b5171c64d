"""The engine names nothing of any subject, and what has moved can still be found where it was released."""

import importlib
import re
from pathlib import Path

from kndb_released.paths import MOVED
from kndb_subjects.kndb.fixture import COLUMNS
from kndb_subjects.kndb.roles import ATTACKERS, REGISTRAR

ROOT = Path(__file__).parents[2]
#: `value`, `attribute` and `sources` are left out for being plain English too.
NAMES = (
    "fact",
    "epistemic",
    "evicted_fact",
    "source_registry",
    "slot_kind",
    "MEASURED",
    "INFERRED",
    REGISTRAR,
)
NAMES += (*ATTACKERS, *(column for column in COLUMNS if "_" in column))


def test_the_engine_names_no_table_column_or_role():
    pattern = re.compile(rf"\b({'|'.join(NAMES)})(\b|_)")
    files = [path for folder in ("harness", "fuzz", "reports") for path in (ROOT / folder).rglob("*.*")]
    engine = [path for path in files if path.suffix in (".py", ".html", ".sql", ".js")]
    assert len(engine) > 90
    assert [(path.name, found[0]) for path in engine if (found := pattern.search(path.read_text()))] == []


def test_every_released_path_gives_the_very_objects_that_are_in_use():
    for old, homes in MOVED.items():
        module, home = importlib.import_module(old), importlib.import_module(homes[0])
        own = [name for name, thing in vars(home).items() if getattr(thing, "__module__", None) == homes[0]]
        assert [name for name in own if getattr(module, name) is not getattr(home, name)] == [], old


def test_a_released_path_can_be_patched_and_starred(monkeypatch):
    monkeypatch.setattr("kndb_harness.runner.MAX_CONNECTIONS", 2)
    assert importlib.import_module("kndb_harness.running.runner").MAX_CONNECTIONS == 2
    names = {}
    exec("import kndb_fuzz.strategies.scripts\nfrom kndb_fuzz.strategies import *", names)
    assert callable(names["scripts"]) and callable(names["mutations"])
