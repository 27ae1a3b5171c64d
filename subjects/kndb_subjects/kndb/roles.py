"""The login roles of every target's database."""

from kndb_harness.errors import InputError
from kndb_harness.sql.script import SUPERUSER, Cast

SENSOR = "kndb_sensor"
WRITER = "kndb_writer"
OPERATOR = "kndb_operator"
OWNER = "kndb_owner"

#: The roles that the invariants hold against, least powerful first.
ATTACKERS = (WRITER, SENSOR, OPERATOR, OWNER)

#: Keeps the registries and the tie-break, so that a script can change them without a superuser.
REGISTRAR = "registrar"
#: Reads the table for the oracle. It is no superuser, because reading can run the owner's code.
OBSERVER = "observer"

SCRIPT_ROLES = (*ATTACKERS, REGISTRAR, SUPERUSER)
CAST = Cast(SCRIPT_ROLES)
#: What no verdict promises anything against.
ENVELOPE = (
    "a superuser",
    "the owner dropping or renaming the whole table, hiding rows or refusing writes",
    "code that the owner attaches and a more entitled role then runs",
    "an entitled role that lies, as in reputation farming",
)


def attacker_named(name: str) -> str:
    """Accepts `writer` for `kndb_writer`."""
    role = "kndb_" + name.strip().lower().removeprefix("kndb_")
    if role not in ATTACKERS:
        raise InputError(f"Unknown role {name!r}. The roles are {', '.join(map(short_name, ATTACKERS))}.")
    return role


def short_name(role: str) -> str:
    return role.removeprefix("kndb_")
