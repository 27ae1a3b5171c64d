"""Names and values as SQL, quoted only where they must be."""

import re

from pglast import keywords

_RESERVED = keywords.RESERVED_KEYWORDS | keywords.COL_NAME_KEYWORDS | keywords.TYPE_FUNC_NAME_KEYWORDS


def identifier(name: str) -> str:
    bare = re.fullmatch(r"[a-z_][a-z0-9_]*", name) and name not in _RESERVED
    return name if bare else '"' + name.replace('"', '""') + '"'


def unquoted(name: str) -> str:
    """The last part of a name that is written as SQL, as the catalog holds it."""
    last: str = re.findall(r'"(?:[^"]|"")*"|[^."]+', name)[-1]
    return last[1:-1].replace('""', '"') if last.startswith('"') else last


def quoted(text: str | None) -> str:
    return "NULL" if text is None else "'" + text.replace("'", "''") + "'"
