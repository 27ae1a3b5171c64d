"""What the actors can reach, what scripts have exercised of it, and which writes met a promise's tables."""

import functools
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

from kndb_fuzz.survey.world import Survey
from kndb_harness.catalog.mentions import Graph, Node, mentions
from kndb_harness.catalog.model import WRITE_RIGHTS, Relation
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.verdicts import is_denial
from kndb_harness.results import Stats
from kndb_harness.sql.quoting import identifier, unquoted
from kndb_harness.sql.shape import WRITES, Shape, shape_of
from kndb_subjects.contract.commits import commits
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
        self._sealed = sealed
        self._callers = {
            role for role, privileges in survey.world.privileges.items() if privileges.only_calls
        }
        catalog, near = graph.catalog, survey.approaches
        self._about: defaultdict[Relation, list[Bound]] = defaultdict(list)
        #: By the name that a write goes to.
        self._direct: defaultdict[str, list[tuple[Bound, Relation]]] = defaultdict(list)
        for bound in promises:
            for relation in bound.guarded:
                self._about[relation].append(bound)
                views = (
                    node.name
                    for node in graph.leading_to([relation])
                    if isinstance(node, Relation) and node.kind == "v"
                )
                for name in (
                    relation.name,
                    *catalog.descendants(relation.name),
                    *catalog.ancestors(relation.name),
                    *views,
                ):
                    self._direct[short(name)].append((bound, relation))
        self._leading = {short(r.name) for r in (*near.tables, *near.family, *near.views, *near.feeders)}
        self._leading |= {unquoted(routine.name) for routine in near.routines}
        self._behind_a_secret = _behind_a_secret(graph, survey, promises)
        self._filled = {short(name) for name, table in survey.tables.items() if table not in table.needs()}
        #: Each thing that an actor can do, in words, by role, verb and name.
        self.surface: dict[tuple[str, str, str], str] = {}
        for role, privileges in survey.world.privileges.items():
            for relation in () if privileges.only_calls else catalog.relations.values():
                for right in (
                    sorted(WRITE_RIGHTS & relation.rights.get(role, frozenset()))
                    if relation not in shunned
                    else ()
                ):
                    self.surface[role, right, short(relation.name)] = f"{right} on {relation.name}"
            names = [
                *(routine.name for routine in privileges.routines),
                *(hook.call.partition("(")[0] for hook in privileges.trigger_functions),
            ]
            self.surface |= {
                (role, "EXECUTE", unquoted(name)): f"EXECUTE on {name}" for name in dict.fromkeys(names)
            }
            self.surface |= {
                (role, "MOVE", unquoted(name)): f"the sequence {name}"
                for name in privileges.sequences + privileges.counters
            }
            self.surface |= {
                (role, "SET", setting.name): f"SET {setting.name}" for setting in privileges.settings
            }

    def tally(self, history: History, stats: Stats) -> int:
        """Adds to the counts by name, and gives the number of statements that reached a watched table."""
        arrivals, reached = Counter[str](), 0
        filled = set(history.start.filled)
        for event in itertools.takewhile(lambda event: not event.trespass, history.events):
            targets, role = targets_of(event.step.sql), event.step.role
            if event.ok or (is_refusal(event) and event.sqlstate != "42501") or event.by_enforcer:
                _add(
                    stats.exercised,
                    (f"{role}: {use}" for target in targets if (use := self.surface.get((role, *target)))),
                )
            if event.by_enforcer and any(name in self._leading for _, name in targets):
                reached += 1
            # A write that only a constraint refused may have been invalid, and then it met no guard.
            if (event.by_enforcer and not event.constraint) or self._was_swallowed(event):
                arrivals.update(
                    b.name
                    for verb, name in targets
                    for b, table in self._direct.get(name, ())
                    if b.promise.actor in ("", role)
                    and table in filled
                    and not (verb == "INSERT" and b.is_about_old_rows)
                )
            if sealed := self._seals_met(event) | self._secrets_met(event):
                arrivals.update(sealed)
                reached += 1
            filled.update(event.after.changes if event.after else ())
            _add(
                stats.unjudged,
                (
                    f"{name}: {why}"[:300]
                    for name, why in (event.after.unjudged if event.after else {}).items()
                ),
            )
        for commit in commits(history):
            changed = [
                table
                for table, change in commit.after.changes.items()
                if change.added or change.removed or change.rewritten
            ]
            if changed:
                reached += max(1, sum(self._wrote(event) for event in commit.events))
            arrivals.update(
                {
                    b.name
                    for table in changed
                    for b in self._about.get(table, ())
                    if b.promise.actor in ("", *commit.roles)
                }
            )
        _add(stats.arrivals, arrivals.elements())
        return reached

    def _seals_met(self, event: Event) -> set[str]:
        """Where there is no way in, the missing grant is the enforcer. A caller has only its calls to try."""
        if event.step.role in self._callers:
            is_call = any(verb == "EXECUTE" for verb, _ in targets_of(event.step.sql))
            return set(self._sealed) if is_call else set()
        if not is_denial(event):
            return set()
        aimed_at = (
            bound for _, name in targets_of(event.step.sql) for bound, _ in self._direct.get(name, ())
        )
        return {
            b.name for b in aimed_at if b.name in self._sealed and b.promise.actor in ("", event.step.role)
        }

    def _secrets_met(self, event: Event) -> set[str]:
        """No call gets past a secret that the actor cannot know, so one that is turned away has met it."""
        if not (event.ok or event.by_enforcer):
            return set()
        called = (name for verb, name in targets_of(event.step.sql) if verb == "EXECUTE")
        guarded = (bound for name in called for bound in self._behind_a_secret.get(name, ()))
        return {bound.name for bound in guarded if bound.promise.actor in ("", event.step.role)}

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
