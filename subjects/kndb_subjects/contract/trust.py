"""Observes whether a step has changed a setting that its actor is trusted not to change."""

import contextlib
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

import psycopg

from kndb_harness.catalog.mentions import constants_set, mentions
from kndb_harness.catalog.model import Routine
from kndb_harness.judging.history import Event
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import quoted, unquoted
from kndb_harness.sql.shape import shape_of
from kndb_harness.watching.inside import SNAPSHOTLESS
from kndb_harness.watching.queries import Row, rows_of
from kndb_harness.watching.setting_changes import Setter, SettingChanges, options_for
from kndb_subjects.contract.commits import may_have_committed
from kndb_subjects.contract.limits import Limits
from kndb_subjects.contract.terms import Actor

_NOT_THE_ACTORS = (Setter.START, Setter.CLAUSE, Setter.ARGUMENTLESS)


class Trespass(NamedTuple):
    how: str
    is_certain: bool = True


class Witness(Protocol):
    """Watches one session's trusted settings."""

    def logged_in(self, connection: Connection) -> None:
        """The values that the session has now are the ones to keep."""

    def overlook(self) -> None:
        """What has changed since the last step was not the actor's doing."""

    def trespass(self, event: Event, connection: Connection) -> Trespass | None: ...


class Trust:
    """What one actor is trusted with, and which values the schema's own code gives those settings."""

    def __init__(self, actor: Actor, routines: Collection[Routine], limits: Limits, *, exact: bool) -> None:
        """`exact` says that the server has loaded setting_changes.c."""
        self.actor, self.limits, self._exact = actor, limits, exact
        chosen = _values_chosen(routines, actor.trusted_settings)
        self.constants = {pair for pairs in chosen.values() for pair in pairs}
        self.defaults: dict[str, str] | None = None  # what its first session began with
        setters = (r.oid for r in routines if chosen[r] or _always_chooses(r, actor.trusted_settings))
        self.options = options_for(actor.trusted_settings, setters) if exact else ""

    def witness(self, connection: Connection) -> Witness:
        """For a connection that was made with `options`, before it logs in."""
        if self._exact and self.actor.trusted_settings:
            return _EveryValue(self, connection)
        return _ValuesAfterSteps(self)


class _EveryValue:
    def __init__(self, trust: Trust, connection: Connection) -> None:
        self._trust, self._changes = trust, SettingChanges(connection)
        self._kept: dict[str, str] = {}

    def logged_in(self, connection: Connection) -> None:
        rows_of(connection, "SELECT")  # what the login's last commit put back is reported now
        self._changes.take()
        self._kept = dict(self._changes.latest)
        if self._trust.defaults is None:
            self._trust.defaults = self._changes.first

    def overlook(self) -> None:
        self._changes.take()

    def trespass(self, event: Event, connection: Connection) -> Trespass | None:
        changes = self._changes.take()
        for name, default in (self._trust.defaults or {}).items():
            if self._kept[name] == self._changes.first[name] != default:  # as by ALTER ROLE ... SET
                return _changed(name)
        if not (event.ok or may_have_committed(event)):
            return None
        for name, value, setter in changes:
            chosen = setter == Setter.ROUTINE and (name, value) in self._trust.constants
            is_kept = value == self._kept[name] and setter != Setter.DEFINED
            if not (is_kept or chosen or setter in _NOT_THE_ACTORS):
                return _changed(name)
        return None


class _ValuesAfterSteps:
    """For a server without the module. A change that is over by the end of its step can only be suspected."""

    def __init__(self, trust: Trust) -> None:
        self._trust, self._names = trust, trust.actor.trusted_settings
        self._kept: Row = ()

    def logged_in(self, connection: Connection) -> None:
        self._kept = values_of(connection, self._names)

    def overlook(self) -> None:
        pass

    def trespass(self, event: Event, connection: Connection) -> Trespass | None:
        step, shape = event.step, shape_of(event.step.sql)
        if not (event.ok and self._names):
            return None
        suspect = self._trust.limits.setting_named(step.role, step.sql)
        # A question of ours would give the transaction a snapshot. A SET that ran has changed what it names.
        if shape.kind in SNAPSHOTLESS:
            return _changed(suspect) if suspect else None
        with contextlib.suppress(psycopg.DatabaseError):
            for name, kept, now in zip(
                self._names, self._kept, values_of(connection, self._names), strict=True
            ):
                if (now or "") != (kept or "") and (name, now) not in self._trust.constants:
                    return _changed(name)
        if suspect:
            how = f"it may change the trusted setting {suspect}. To tell, install the server's C headers"
            return Trespass(how, is_certain=False)
        return None


def values_of(connection: Connection, names: Sequence[str]) -> Row:
    items = ", ".join(f"pg_catalog.current_setting({quoted(name)}::pg_catalog.text, true)" for name in names)
    return rows_of(connection, f"SELECT {items}")[0] if names else ()


def _changed(name: str) -> Trespass:
    return Trespass(f"it changes the trusted setting {name}")


def _always_chooses(routine: Routine, settings: Collection[str]) -> bool:
    """Whether it sets one where no caller can pass the value: by a SET clause, or with no argument."""
    if not routine.arguments and set(mentions(routine.code).settings_set).intersection(settings):
        return True
    return any(f"; set {setting}=" in routine.code.lower() for setting in settings)


def _values_chosen(
    routines: Collection[Routine], settings: Collection[str]
) -> dict[Routine, set[tuple[str, str]]]:
    """By routine, the constants that it gives those settings, itself or as the argument of one that does."""
    chosen = {r: {pair for pair in constants_set(r.code) if pair[0] in settings} for r in routines}
    for helper in routines:
        for setting in set(mentions(helper.code).settings_set).intersection(settings):
            call = re.compile(
                rf"""\b{re.escape(unquoted(helper.name))}"?\s*\(\s*(?:'([^']*)'|(-?\d+))""", re.I
            )
            for routine in routines:
                chosen[routine].update(
                    (setting, text or number) for text, number in call.findall(routine.code)
                )
    return chosen
