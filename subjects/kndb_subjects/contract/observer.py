"""Reads what has changed in the watched tables and asks the promises' questions, out of the actors' reach."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import psycopg

from kndb_harness.catalog.mentions import mentions
from kndb_harness.catalog.model import Relation
from kndb_harness.errors import ServerError
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.transactions import has_ended
from kndb_harness.running.server import Server
from kndb_harness.sql.script import Step
from kndb_harness.watching.lineage import Lineages
from kndb_harness.watching.queries import Row, array_text, row_text, rows_of
from kndb_harness.watching.tables import Change, Watch
from kndb_subjects.contract.asking import Asker
from kndb_subjects.contract.binding import Namespace
from kndb_subjects.contract.commits import calls_among, may_have_committed
from kndb_subjects.contract.kinds import Bound
from kndb_subjects.contract.query import stand_in_of
from kndb_subjects.contract.state import State

_COMMITS_SINCE = """
    SELECT count(*) FROM generate_series(
        pg_snapshot_xmin($1)::text::int8, pg_snapshot_xmax(pg_current_snapshot())::text::int8 - 1) AS id
    WHERE NOT pg_visible_in_snapshot(id::text::xid8, $1) AND pg_xact_status(id::text::xid8) = 'committed'
"""


class Observer:
    def __init__(self, server: Server, names: Namespace, promises: Sequence[Bound]) -> None:
        self._promises, self._committing, catalog = promises, names.committing, names.graph.catalog
        self._snapshot = ""  # of the last look, if there are such procedures
        # Each has a connection of its own, as a session never quite forgets a custom setting.
        self._askers = {"": Asker(server, catalog)}
        self._askers |= {role: Asker(server, catalog, login) for role, login in names.logins.items()}
        for asker, relation in itertools.product(self._askers.values(), names.stand_ins):
            asker.provide(relation)
        self._connection = connection = self._askers[""].connection
        self._watched = {relation.name: relation for bound in promises for relation in bound.watched}
        self._watches_views = any(relation.kind == "v" for relation in self._watched.values())
        self._watch = Watch(connection, list(self._watched.values()))
        self._followed = list(dict.fromkeys(table for bound in promises for table in bound.followed))
        self._lineages = Lineages(connection, catalog, self._followed)
        remembered = dict.fromkeys(relation for bound in promises for relation in bound.remembered)
        #: Where each row is in its stand-in.
        self._places: dict[Relation, defaultdict[Row, list[str | None]]] = {
            r: defaultdict(list) for r in remembered
        }
        self._unremembered: dict[Relation, str] = {}

    def close(self) -> None:
        for asker in self._askers.values():
            asker.connection.close()

    def begin(self) -> History:
        try:
            self._catch_up(counted=True)
            self._lineages.catch_up()
            self._lineages.forget()
            self._remember(State({self._watched[name]: c for name, c in self._watch.changes().items()}))
        except psycopg.DatabaseError as error:
            raise ServerError(f"The watched tables cannot be read: {error}") from None
        filled = (table for name, table in self._watched.items() if any(True for _ in self._watch.rows(name)))
        return History(State(filled=frozenset(filled)))

    def observe(self, since: Sequence[Event] = ()) -> State | None:
        ended = [event for event in since if has_ended(event)]
        if not any(map(may_have_committed, ended)):
            self._watch.skip()
            return State()
        try:
            # A call that is blocked may have committed some of its work, and has published no counts.
            calls = calls_among(since[-1].waiting)
            midway = self._committed_midway([*calls, *calls_among(event.step for event in ended)])
            self._catch_up(counted=not calls and all(event.counted for event in ended))
            changes = self._watch.changes()
            if any(table.name in changes for table in self._followed):
                self._lineages.catch_up()
            state = self._asked(State(self._with_notes(changes), midway=midway))
        except psycopg.errors.LockNotAvailable:
            return None
        except psycopg.OperationalError:
            if self._is_broken():
                raise
            return self._unreadable("reading the tables took too long")
        except psycopg.DatabaseError as error:
            return self._unreadable(error.diag.message_primary or str(error))
        self._remember(state)
        return state

    def objections(self) -> Iterator[tuple[str, str, str]]:
        """Each promise that is broken or cannot be asked as things stand, with the key at fault and why."""
        for bound in (bound for bound in self._promises if bound.query.sql):
            query = bound.query
            samples = (itertools.islice(self._watch.rows(table.name), 5) for table in query.parameters)
            given = (array_text(map(row_text, rows)) for rows in samples)
            try:
                why = bound.objection(
                    self._asker(bound).ask(query, f"SELECT * FROM ({query.sql}) AS q LIMIT 1", *given)
                )
            except psycopg.DatabaseError as error:
                how = f"as {bound.promise.actor} logs in" if bound.promise.actor else "with default settings"
                why = f"{query.key} fails {how}: {error.diag.message_primary}."
            if why:
                yield bound.name, query.key, why

    def vacuities(self, actors: int) -> dict[str, str]:
        """By promise, why no script could break it as things stand. Most have no such reason."""
        return {b.name: b.vacuity(self._asker(b), self._watch, actors) for b in self._promises}

    def _asker(self, bound: Bound) -> Asker:
        return self._askers[bound.promise.actor]

    def _is_broken(self) -> bool:
        return any(asker.connection.broken for asker in self._askers.values())

    def _catch_up(self, *, counted: bool) -> None:
        with self._askers[""].unfiltered() if self._watches_views else contextlib.nullcontext():
            self._watch.catch_up(counted=counted)

    def _committed_midway(self, calls: Sequence[Step]) -> bool:
        """Whether one of them runs a procedure that commits, and several transactions have since written."""
        if not any(self._committing & mentions(step.sql).calls for step in calls):
            return False
        ((count,),) = rows_of(self._connection, _COMMITS_SINCE, self._snapshot)
        return int(count or 0) > 1

    def _asked(self, state: State) -> State:
        answers, unjudged = {}, {}
        for bound in self._promises:
            if bound.is_affected(state, self._watch):
                try:
                    if (answer := bound.ask(self._asker(bound), state, self._watch)) is not None:
                        answers[bound.name] = answer
                except psycopg.DatabaseError as error:
                    if isinstance(error, psycopg.errors.LockNotAvailable) or self._is_broken():
                        raise
                    unjudged[bound.name] = error.diag.message_primary or str(error)
                for lost in self._unremembered.keys() & set(bound.remembered):
                    answers.pop(bound.name, None)
                    unjudged[bound.name] = self._unremembered[lost]
        state = State(state.changes, answers, unjudged, midway=state.midway)
        for bound in self._promises:
            if doubt := bound.doubt(state):
                unjudged[bound.name] = doubt
            elif state.midway and bound.needs_every_state(state):
                unjudged[bound.name] = "a procedure committed several times, and only its last state was seen"
        return state

    def _unreadable(self, why: str) -> State:
        return State(unjudged={bound.name: why for bound in self._promises}, unreadable=why)

    def _with_notes(self, changes: Mapping[str, Change]) -> dict[Relation, Change]:
        found = {self._watched[name]: change for name, change in changes.items()}
        for table in found.keys() & set(self._followed):
            # A note gives its cells by place, so it cannot be read once a column has gone.
            if self._watch.keeps_its_columns(table.name):
                found[table] = self._lineages.added_to(table, found[table])
        return found

    def _remember(self, state: State) -> None:
        """Brings the stand-ins up to this state, which is the next one's `before`."""
        self._watch.forget()
        self._lineages.forget()
        for relation, places in self._places.items():
            change, name = state.change(relation), stand_in_of(relation)
            try:
                if change.removed:
                    gone = array_text(places[row].pop() for row in change.removed if places[row])
                    rows_of(self._connection, f"DELETE FROM {name} WHERE ctid = ANY ($1::tid[])", gone)
                if change.added:
                    insert = f"INSERT INTO {name} SELECT * FROM unnest($1::text[]::{name}[]) RETURNING ctid"
                    found = rows_of(self._connection, insert, array_text(map(row_text, change.added)))
                    for row, (place,) in zip(change.added, found, strict=True):
                        places[row].append(place)
            except (psycopg.DataError, psycopg.IntegrityError, psycopg.ProgrammingError) as error:
                self._unremembered[relation] = (
                    f"{relation.name} no longer has its first columns: {error.diag.message_primary}"
                )
        if self._committing:
            self._snapshot = str(rows_of(self._connection, "SELECT pg_current_snapshot()")[0][0])
