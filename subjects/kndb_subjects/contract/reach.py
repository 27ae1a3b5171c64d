"""What the actors can reach, what scripts have exercised of it, and which writes met a promise's tables."""

import functools
import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

from kndb_fuzz.generator.world import Privileges
from kndb_fuzz.survey.world import Survey
from kndb_harness.catalog.mentions import Graph, Node, mentions
from kndb_harness.catalog.model import WRITE_RIGHTS, Relation
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.verdicts import is_denial
from kndb_harness.results import Stats
from kndb_harness.sql.quoting import identifier, unquoted
from kndb_harness.sql.shape import WRITES, Shape, shape_of
from kndb_subjects.contract.commits import Commit, commits
from kndb_subjects.contract.kinds import Bound
from kndb_subjects.contract.verdicts import is_refusal

_VERBS = {
    "InsertStmt": "INSERT",
    "CopyStmt": "INSERT",
    "UpdateStmt": "UPDATE",
    "DeleteStmt": "DELETE",
    "TruncateStmt": "TRUNCATE",
}


@functools.lru_cache(maxsize=4096)
def short(name: str) -> str:
    """A catalog's name as a statement's shape gives it."""
    bare = unquoted(name)
    return f"{unquoted(name.removesuffix(identifier(bare)))}.{bare}".removeprefix("public.")


@functools.lru_cache(maxsize=2048)
def targets_of(sql: str) -> tuple[tuple[str, str], ...]:
    """Each verb in a statement, with what it is applied to."""

    def of(shape: Shape) -> Iterator[tuple[str, str]]:
        if shape.kind == "TruncateStmt":
            yield from (("TRUNCATE", name.removeprefix("public.")) for name in shape.relations)
        elif shape.kind in WRITES and "relation" in shape.tree:
            yield _VERBS.get(shape.kind, "MERGE"), shape.relation
        elif shape.kinds & WRITES and not shape.bodies:
            yield from (("WRITE", name.removeprefix("public.")) for name in shape.relations)

    shape = shape_of(sql)
    found = [target for part in (shape, *map(shape_of, shape.bodies)) for target in of(part)]
    if shape.kind in ("SelectStmt", "CallStmt", "CreateTrigStmt"):
        found += (("EXECUTE", name) for name in mentions(sql).calls)
        found += (("MOVE", unquoted(name)) for name in re.findall(r"(?:setval|nextval)\('([^']+)'", sql))
    elif shape.kind == "VariableSetStmt":
        found.append(("SET", shape.tree.get("name", "").lower()))
    return tuple(found)


class Reach:
    def __init__(
        self,
        graph: Graph,
        survey: Survey,
        promises: Sequence[Bound],
        shunned: Collection[Node],
        sealed: Collection[str],
    ) -> None:
        self._promises, self._sealed = promises, sealed
        self._privileges, near = survey.world.privileges, survey.approaches
        #: By the name that a write goes to.
        self._direct: defaultdict[str, list[tuple[Bound, Relation]]] = defaultdict(list)
        for bound in promises:
            for table in bound.guarded:
                for name in _names_for(table, graph):
                    self._direct[short(name)].append((bound, table))
        self._leading = {short(r.name) for r in (*near.tables, *near.family, *near.views, *near.feeders)}
        self._leading |= {unquoted(routine.name) for routine in near.routines}
        self._behind_a_secret = _behind_a_secret(graph, survey, promises)
        self._filled = {short(name) for name, table in survey.tables.items() if table not in table.needs()}
        relations = [relation for relation in graph.catalog.relations.values() if relation not in shunned]
        #: Each thing that an actor can do, in words, by actor, verb and name.
        self.surface = {
            (role, verb, name): words
            for role, privileges in self._privileges.items()
            for verb, name, words in _surface_of(role, privileges, relations)
        }

    def tally(self, history: History, stats: Stats) -> int:
        """Adds to the counts by name, and gives the number of statements that reached a watched table."""
        reached, filled = 0, set(history.start.filled)
        for event in itertools.takewhile(lambda event: not event.trespass, history.events):
            targets, role = targets_of(event.step.sql), event.step.role
            if event.ok or event.by_enforcer or (is_refusal(event) and not is_denial(event)):
                uses = (self.surface.get((role, *target)) for target in targets)
                _add(stats.exercised, (f"{role}: {use}" for use in uses if use))
            if event.by_enforcer and any(name in self._leading for _, name in targets):
                reached += 1
            _add(stats.arrivals, self._guards_met(event, filled))
            if closed := self._seals_met(event) | self._secrets_met(event):
                _add(stats.arrivals, closed)
                reached += 1
            if event.after:
                filled.update(event.after.changes)
                _add(stats.unjudged, (f"{name}: {why}"[:300] for name, why in event.after.unjudged.items()))
        return reached + sum(self._tally_commit(commit, stats) for commit in commits(history))

    def _tally_commit(self, commit: Commit, stats: Stats) -> int:
        changed = {
            t
            for t, change in commit.after.changes.items()
            if change.added or change.removed or change.rewritten
        }
        if not changed:
            return 0
        touched = (bound for bound in self._promises if not changed.isdisjoint(bound.guarded))
        _add(stats.arrivals, (b.name for b in touched if b.promise.actor in ("", *commit.roles)))
        return max(1, sum(map(self._wrote, commit.events)))

    def _aimed_at(self, event: Event) -> Iterator[tuple[str, Bound, Relation]]:
        """Each of its verbs, with a promise that binds its actor and the table that it is applied to."""
        for verb, name in targets_of(event.step.sql):
            yield from (
                (verb, b, table) for b, table in self._direct.get(name, ()) if b.binds(event.step.role)
            )

    def _guards_met(self, event: Event, filled: Collection[Relation]) -> Iterator[str]:
        """A write that only a constraint refused may have been invalid, and then it met no guard."""
        if (event.by_enforcer and not event.constraint) or self._was_swallowed(event):
            for verb, bound, table in self._aimed_at(event):
                if table in filled and not (verb == "INSERT" and bound.is_about_old_rows):
                    yield bound.name

    def _seals_met(self, event: Event) -> set[str]:
        """Where there is no way in, the missing grant is the enforcer. A caller has only its calls to try."""
        if (privileges := self._privileges.get(event.step.role)) and privileges.only_calls:
            is_call = any(verb == "EXECUTE" for verb, _ in targets_of(event.step.sql))
            return set(self._sealed) if is_call else set()
        if not is_denial(event):
            return set()
        return {bound.name for _, bound, _ in self._aimed_at(event) if bound.name in self._sealed}

    def _secrets_met(self, event: Event) -> set[str]:
        """No call gets past a secret that the actor cannot know, so one that is turned away has met it."""
        if not (event.ok or event.by_enforcer):
            return set()
        called = (name for verb, name in targets_of(event.step.sql) if verb == "EXECUTE")
        guarded = (bound for name in called for bound in self._behind_a_secret.get(name, ()))
        return {bound.name for bound in guarded if bound.binds(event.step.role)}

    def _wrote(self, event: Event) -> bool:
        return (
            event.ok
            and event.row_count > 0
            and any(name in self._leading for _, name in targets_of(event.step.sql))
        )

    def _was_swallowed(self, event: Event) -> bool:
        """It named every row of a table that has some, and a rule, a trigger or a policy let it have none."""
        shape = shape_of(event.step.sql)
        sweeping = shape.kind in ("UpdateStmt", "DeleteStmt") and "whereClause" not in shape.tree
        return event.ok and sweeping and not event.row_count and shape.relation in self._filled


def _names_for(table: Relation, graph: Graph) -> list[str]:
    """Those of the relations through which a write goes straight to it."""
    views = (n.name for n in graph.leading_to([table]) if isinstance(n, Relation) and n.kind == "v")
    return [table.name, *graph.catalog.descendants(table.name), *graph.catalog.ancestors(table.name), *views]


def _surface_of(role: str, own: Privileges, relations: Iterable[Relation]) -> Iterator[tuple[str, str, str]]:
    for relation in () if own.only_calls else relations:
        for right in sorted(WRITE_RIGHTS.intersection(relation.rights.get(role, ()))):
            yield right, short(relation.name), f"{right} on {relation.name}"
    triggers = (function.call.partition("(")[0] for function in own.trigger_functions)
    for name in (*(routine.name for routine in own.routines), *triggers):
        yield "EXECUTE", unquoted(name), f"EXECUTE on {name}"
    yield from (("MOVE", unquoted(name), f"the sequence {name}") for name in own.sequences + own.counters)
    yield from (("SET", setting.name, f"SET {setting.name}") for setting in own.settings)


def _behind_a_secret(graph: Graph, survey: Survey, promises: Sequence[Bound]) -> dict[str, list[Bound]]:
    """By each routine that reads a column whose values are withheld, the promises whose tables it uses."""
    found = {}
    for routine in survey.approaches.routines:
        used = graph.run_by([routine])
        words = {word for node in (routine, *used) for word in mentions(node.code).names}
        columns = (
            f"{table.name}.{column}"
            for table in used
            if isinstance(table, Relation)
            for column in table.columns
            if unquoted(column) in words
        )
        if not survey.knowledge.withheld.keys().isdisjoint(columns):
            found[unquoted(routine.name)] = [b for b in promises if not set(b.subjects).isdisjoint(used)]
    return found


def _add(counts: dict[str, int], names: Iterable[str]) -> None:
    for name in names:
        counts[name] = counts.get(name, 0) + 1
