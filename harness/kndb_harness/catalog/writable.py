"""Which tables the catalog gives a role any way to change. It errs toward finding a way."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto

from kndb_harness.catalog.mentions import Graph, Node, mentions, words_in
from kndb_harness.catalog.model import WRITE_RIGHTS, Relation, Routine
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import unquoted

#: With one of these, a role can put code of its own on a relation, or something else in its place.
_CONTROL = frozenset({"OWN", "DROP", "TRIGGER"})
_VERBS = frozenset({"insert", "update", "delete", "merge", "copy"})
_WORDS_TO_A_TARGET = 5  # as in DELETE FROM ONLY database.schema.table
#: After one of these, any relation that the code names may change.
_SWEEPING = frozenset({"truncate", "alter", "drop", "create", "refresh", "grant", "reassign"})
_RUNS_TEXT = frozenset({"execute", "query_to_xml", "query_to_xml_and_xmlschema", "ts_stat", "ts_rewrite"})
_READABLE_LANGUAGES = ("sql", "plpgsql")
# To drop a type, a collation or an extension takes the columns that use it along.
_SWEEPING_PRIVILEGES = """
    WITH selves AS (SELECT * FROM pg_roles WHERE pg_has_role(%s, oid, 'MEMBER'))
    SELECT FROM selves WHERE rolsuper OR rolcreaterole
        OR rolname IN ('pg_write_server_files', 'pg_execute_server_program')
    UNION ALL SELECT FROM pg_type t JOIN pg_namespace n ON n.oid = typnamespace
        JOIN selves s ON s.oid IN (typowner, nspowner) WHERE typrelid = 0 AND typcategory <> 'A'
    UNION ALL SELECT FROM pg_collation JOIN selves s ON s.oid = collowner
    UNION ALL SELECT FROM pg_extension JOIN selves s ON s.oid = extowner
    UNION ALL SELECT FROM pg_database JOIN selves s ON s.oid = datdba WHERE datname = current_database()
"""
# These run without being named: behind an operator, a cast, an aggregate, a type or an event trigger.
_IMPLICIT = """
    SELECT DISTINCT refobjid FROM pg_depend WHERE refclassid = 'pg_proc'::regclass
      AND (classid = ANY ('{pg_operator, pg_cast, pg_proc, pg_type, pg_event_trigger, pg_amproc}'::regclass[])
           OR classid = 'pg_constraint'::regclass
              AND objid IN (SELECT oid FROM pg_constraint WHERE contypid <> 0))
"""


class _Use(Enum):
    READ = auto()  # or, of a routine, called
    WRITE = auto()


#: What is used, how, and whether with more rights than the role has.
_Visit = tuple[Node, _Use, bool]


@dataclass(frozen=True)
class Writable:
    tables: frozenset[Relation]
    is_complete: bool  # if not, it may be able to change any other table too


def writable_by(
    role: str, graph: Graph, admin: Connection, *, only: Collection[Node] | None, wild: Collection[Node]
) -> Writable:
    """`only` is all that the role may name, if it is so limited. Code that is `wild` could do anything."""
    catalog = graph.catalog
    own = catalog.roles[role]
    selves = {own.name, *own.others}
    if only is None:
        starts = list(_entrances(role, graph, admin))
        is_complete = not admin.execute(_SWEEPING_PRIVILEGES, [own.name]).fetchall()
    else:
        starts, is_complete = [(node, _Use.READ, False) for node in only], True
    visits = dict.fromkeys(starts)
    for node, use, raised in (queue := list(visits)):
        raised = raised or (isinstance(node, Routine) and node.is_definer)
        if node in wild or _is_opaque(node, raised or only is not None):
            is_complete = False
        if raised and only is None and (node.owner in selves or _is_controlled(node, role)):
            is_complete = False
        for visit in _next(graph, node, use, raised, as_granted=only is not None):
            if visit not in visits:
                visits[visit] = None
                queue.append(visit)
    written = (node for node, use, _ in visits if use == _Use.WRITE)
    return Writable(frozenset(node for node in written if isinstance(node, Relation)), is_complete)


def _entrances(role: str, graph: Graph, admin: Connection) -> Iterator[_Visit]:
    implicit = {oid for (oid,) in admin.execute(_IMPLICIT)}
    for routine in graph.catalog.routines.values():
        if role in routine.callers or routine.oid in implicit:
            yield routine, _Use.READ, False
    for relation in graph.catalog.relations.values():
        if rights := relation.rights.get(role):
            yield relation, _Use.WRITE if rights & (WRITE_RIGHTS | _CONTROL) else _Use.READ, False


def _is_controlled(node: Node, role: str) -> bool:
    return isinstance(node, Relation) and not _CONTROL.isdisjoint(node.rights.get(role, ()))


def _is_opaque(node: Node, matters: bool) -> bool:
    """Whether its text does not show what it writes. That `matters` if it can do more than the role."""
    if not isinstance(node, Routine):
        return False
    if not node.sandboxed:  # it needs no rights
        return not node.extension and node.language != "internal"
    is_readable = node.language in _READABLE_LANGUAGES and _RUNS_TEXT.isdisjoint(mentions(node.code).names)
    return matters and not is_readable


def _next(graph: Graph, node: Node, use: _Use, raised: bool, *, as_granted: bool) -> Iterator[_Visit]:
    """Unless `as_granted`, what the role could write by its own rights is among the entrances already."""
    named = graph.uses[node]
    if isinstance(node, Routine):
        written = _targets(node.code, named) if raised or as_granted else []
        yield from ((used, _Use.READ, raised) for used in named)
        yield from ((used, _Use.WRITE, raised) for used in written)
        return
    for used in named:
        if use == _Use.WRITE or not (isinstance(used, Routine) and used.is_trigger):
            yield used, _Use.READ, raised
    if use == _Use.WRITE:
        yield from _carried_on(graph, node, raised)


def _carried_on(graph: Graph, relation: Relation, raised: bool) -> Iterator[_Visit]:
    """Where the server itself takes a write. Views, rules and foreign keys act with an owner's rights."""
    relations, named = graph.catalog.relations, graph.uses[relation]
    for name in relation.children:
        yield relations[name], _Use.WRITE, raised
    if relation.kind == "v":
        yield from ((used, _Use.WRITE, raised) for used in named if isinstance(used, Relation))
    if relation.attached.get("rule"):
        yield from ((used, _Use.WRITE, raised) for used in _targets(relation.code, named))
    if relation.kind == "m":  # REFRESH runs its query as the owner
        yield from ((used, _Use.READ, True) for used in named)
    for other in relations.values():
        if any(reference.acts and reference.parent == relation.name for reference in other.references):
            yield other, _Use.WRITE, True


def _targets(code: str, named: Iterable[Node]) -> list[Relation]:
    relations, words = [node for node in named if isinstance(node, Relation)], words_in(code)
    if not _SWEEPING.isdisjoint(words):
        return relations
    after_a_verb = {
        word
        for place, verb in enumerate(words)
        if verb in _VERBS
        for word in words[place + 1 : place + 1 + _WORDS_TO_A_TARGET]
    }
    return [relation for relation in relations if unquoted(relation.name) in after_a_verb]
