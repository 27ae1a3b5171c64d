"""The settings that may sway a subject's code, each with values worth giving it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from kndb_fuzz.generator.table import Table
from kndb_fuzz.generator.world import Setting
from kndb_harness.catalog.mentions import Mentions, Node, mentions
from kndb_harness.catalog.model import Relation, Routine
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import unquoted
from kndb_harness.watching.queries import array_text, rows_of

_SWITCHES = ("on", "true", "1") * 2 + ("off", "false", "0", "")
_SESSION_SETTINGS = ("session_authorization", "role", "transaction_isolation", "is_superuser")
_MAX_VALUES, _MAX_NAMES = 12, 60
_NEAR_WEIGHT, _FAR_WEIGHT = 10, 3  # of literals that stand by the setting's name, and of the others
_CONVERSION = re.compile(
    r"::\s*(text|date)|\b(concat|format|to_char|\w*to_jsonb?|hstore|date_trunc|extract|current_date)\b|\|\|",
    re.IGNORECASE,
)
#: By the types whose text or date each decides.
_FORMATS = {
    "timestamptz date tstzrange": Setting("timezone", ("Pacific/Kiritimati", "Etc/GMT+12", "Asia/Kolkata")),
    "timestamptz timestamp date": Setting("datestyle", ("SQL, DMY", "German")),
    "float4 float8": Setting("extra_float_digits", ("-15", "0")),
    "interval": Setting("intervalstyle", ("sql_standard", "iso_8601")),
    "bytea": Setting("bytea_output", ("escape",)),
}
_OTHER_VALUES = """
    SELECT value FROM pg_settings, unnest(coalesce(enumvals, '{on,off}')) AS value
    WHERE lower(name) = $1 AND vartype IN ('bool', 'enum') AND value <> boot_val
"""


def read_by(nodes: Sequence[Node], tables: Sequence[Table], roles: Sequence[str]) -> list[Setting]:
    """Each that the code reads, with whatever the code may compare it with."""
    relations = [node for node in nodes if isinstance(node, Relation)]
    variables = {
        "tg_name": [unquoted(trigger.name) for relation in relations for trigger in relation.triggers],
        "tg_table_name": [unquoted(relation.name) for relation in relations],
    }
    # One routine may pass the variable to another, which reads the setting.
    variables = {
        name: names for name, names in variables.items() if any(name in mentions(n.code).names for n in nodes)
    }
    found: defaultdict[str, list[str]] = defaultdict(list)
    for said in (mentions(node.code) for node in nodes):
        # The second is also a column of pg_stat_activity.
        for name in (*said.settings_read, *said.names & {"application_name"}):
            found[name] += _compared_with(name, said, variables)
    return [
        Setting(name, (*values, *_column_values(name, tables), *_SWITCHES, *roles))
        for name, values in found.items()
        if name not in _SESSION_SETTINGS
    ]


def words_in(said: Mentions) -> list[str]:
    """The literals that may be values, as opposed to messages."""
    return [cell for cell in said.literals if len(cell) < 40 and " " not in cell]


def _compared_with(name: str, said: Mentions, variables: Mapping[str, list[str]]) -> list[str]:
    """The code's literals, and the values of each variable: singly, and all in an array."""
    near = [cell for cell in said.near.get(name, ()) if len(cell) < 80 and cell.lower() != name]
    far = [cell for cell in words_in(said) if cell != name][:_MAX_VALUES]
    for names in variables.values():
        near.insert(0, array_text(names[:_MAX_NAMES]))
        far += names[:3]
    return near[:_MAX_VALUES] * _NEAR_WEIGHT + far * _FAR_WEIGHT


def _column_values(name: str, tables: Sequence[Table]) -> list[str]:
    """Those of the columns that the setting is named for, and of the keys of such tables."""
    words = [word for word in re.split(r"[._]", name)[1:] if word not in ("id", "current")]
    alike = (
        field
        for table in tables
        for field in table.fields.values()
        if any(word in field.name or (word in table.name and field.name == table.anchor) for word in words)
    )
    return [cell for field in alike for cell in field.ordinary[:3] if type(cell) is str][:_MAX_VALUES]


def formats(nodes: Sequence[Node], tables: Sequence[Table]) -> list[Setting]:
    """Those that decide how a value is printed or which day it is on, if the code may depend on that."""
    if not any(_CONVERSION.search(n.code) for n in nodes if isinstance(n, Routine) or n.policies):
        return []
    bases = {field.base for table in tables for field in table.fields.values()}
    return [setting for types, setting in _FORMATS.items() if bases.intersection(types.split())]


def granted(admin: Connection, names: Iterable[str]) -> list[Setting]:
    """Parameters that only a grant lets a role set, with each value but the default."""
    found = (Setting(n, tuple(str(cell) for (cell,) in rows_of(admin, _OTHER_VALUES, n))) for n in names)
    return [setting for setting in found if setting.values]
