"""A schema with one hole, its fix and its contract, all in one file, as in tests/contract/holes."""

import re
from pathlib import Path

from kndb_harness.errors import InputError
from kndb_harness.files.textfile import read_text, write_text
from kndb_subjects.contract.reading import load_contract
from kndb_subjects.contract.terms import Contract


def unpack_hole(path: Path, folder: Path, *, mended: bool) -> Contract:
    """The schema comes first, and is given the role `app`. Comments such as `-- fix` open the other parts."""
    schema, *rest = re.split(r"(?m)^-- (fix|examples|contract)\n", read_text(path))
    parts = dict(zip(rest[::2], rest[1::2], strict=True))
    if missing := sorted({"fix", "contract"} - parts.keys()):
        raise InputError(f"{path}: has no line '-- {missing[0]}'.")
    head = 'format = 1\nsetup = ["schema.sql"]\n'
    if "examples" in parts:
        head += 'examples = "honest.sql"\n'
        write_text(folder / "honest.sql", parts["examples"])
    if "[actor." not in parts["contract"]:
        head += "[actor.app]\n"
    write_text(folder / "schema.sql", f"CREATE ROLE app LOGIN;\n{schema}{parts['fix'] if mended else ''}")
    write_text(folder / "contract.toml", head + parts["contract"])
    return load_contract(folder / "contract.toml")
