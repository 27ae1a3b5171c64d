"""Follows the values that some settings take in a session, as setting_changes.c reports them."""

from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from psycopg.errors import Diagnostic

from kndb_harness.errors import SetupError
from kndb_harness.servers.build import module_from
from kndb_harness.servers.cluster import Connection
from kndb_harness.servers.postgres import Postgres

_SOURCE = Path(__file__).with_suffix(".c")


class Setter(StrEnum):
    """What gave a setting its value."""

    START = "start"  # the session began with it, or the end of a transaction put it back
    CLAUSE = "clause"  # the SET clause of one of the named routines
    ARGUMENTLESS = "argumentless"  # code that ran inside one of those that takes no argument, as a trigger's
    ROUTINE = "routine"  # code that ran inside another of those
    DEFINED = "defined"  # anything else, where it had no value at all before
    SESSION = "session"  # anything else


class SettingChange(NamedTuple):
    name: str
    value: str  # empty while it is undefined
    setter: Setter


def library_for(postgres: Postgres) -> Path | None:
    """To be preloaded. None where it cannot be built, as for want of the server's headers."""
    try:
        return module_from(_SOURCE, postgres)
    except SetupError:
        return None


def options_for(settings: Iterable[str], routines: Iterable[int]) -> str:
    """Those with which a session must connect."""
    return (
        f"-c kndb_fuzz.watched_settings={','.join(settings)} "
        f"-c kndb_fuzz.setting_routines={','.join(map(str, routines))}"
    )


def reports(notice: Diagnostic) -> bool:
    """Whether the notice is the module's. No RAISE can claim its file."""
    return notice.source_file == _SOURCE.name


class SettingChanges:
    def __init__(self, connection: Connection) -> None:
        """Before the connection's first statement."""
        self.first: dict[str, str] = {}
        self.latest: dict[str, str] = {}
        self._changes: list[SettingChange] = []
        connection.add_notice_handler(self._hear)

    def take(self) -> list[SettingChange]:
        """Those since the last call."""
        changes, self._changes = self._changes, []
        return changes

    def _hear(self, notice: Diagnostic) -> None:
        if reports(notice):
            name, value = str(notice.message_primary), str(notice.message_detail).removeprefix("=")
            self.first.setdefault(name, value)
            self.latest[name] = value
            self._changes.append(SettingChange(name, value, Setter(str(notice.message_hint))))
