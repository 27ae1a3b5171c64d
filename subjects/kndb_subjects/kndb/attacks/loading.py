"""Finds the attacks in their modules, without pytest."""

import dataclasses
import runpy
from pathlib import Path

from kndb_harness.errors import InputError
from kndb_harness.files.paths import bundled
from kndb_subjects.kndb.attacks.attack import Attack


def load_attacks(folder: Path | None = None) -> list[Attack]:
    """By family, and within one in the order of definition. By path, as a wheel holds them as data."""
    folder = folder or bundled("attacks")
    attacks: dict[str, Attack] = {}
    for path in sorted(folder.glob("test_*.py")):
        for variable, value in runpy.run_path(str(path)).items():
            if isinstance(value, Attack):
                attack = named(value, variable, path)
                if (twin := attacks.setdefault(attack.name, attack)) is not attack:
                    raise InputError(f"{path}: the family {twin.family!r} already has an attack {variable}.")
    if not attacks:
        raise InputError(f"{folder} holds no attacks.")
    return list(attacks.values())


def named(attack: Attack, variable: str, module: Path) -> Attack:
    family = module.stem.removeprefix("test_").replace("_", " ")
    return dataclasses.replace(attack, name=variable.replace("_", "-"), family=family)
