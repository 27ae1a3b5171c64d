"""The ways in which a statement can come to touch some tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from kndb_harness.catalog.mentions import Graph, Node, mentions
from kndb_harness.catalog.model import Relation, Routine


@dataclass(frozen=True)
class Approaches:
    tables: list[Relation]  # the ones in question
    family: list[Relation]  # their partitions, children and parents
    views: list[Relation]
    referenced: list[Relation]  # by their foreign keys, at any remove
    feeders: list[Relation]  # whose triggers or rules name them
    consulted: list[Relation]  # named by the code that guards or writes them
    routines: list[Routine]

    @property
    def relations(self) -> list[Relation]:
        return [*self.tables, *self.family, *self.views, *self.referenced, *self.feeders, *self.consulted]


def approaches(graph: Graph, names: Sequence[str], shunned: Collection[Node]) -> Approaches:
    catalog = graph.catalog
    relations = catalog.relations
    tables = [relations[name] for name in names]
    kin = (other for name in names for other in (*catalog.descendants(name), *catalog.ancestors(name)))
    family = [relations[name] for name in dict.fromkeys(kin) if name not in names]
    referenced, acting = _referenced(relations, [*tables, *family])
    leading = graph.leading_to([*tables, *family, *acting])
    consulted = graph.run_by(leading)
    parts = (relations[part] for relation in acting for part in catalog.descendants(relation.name))
    routines = dict.fromkeys((*leading, *_helpers(graph, consulted)))
    placed: set[Node] = set(shunned)

    def rest(nodes: Sequence[Node], kinds: str) -> list[Relation]:
        unplaced = (node for node in dict.fromkeys(nodes) if node not in placed)
        found = [node for node in unplaced if isinstance(node, Relation) and node.kind in kinds]
        placed.update(found)
        return found

    return Approaches(
        tables=rest(tables, "rpvm"),
        family=rest(family, "rp"),
        views=rest(leading, "v"),
        referenced=rest([*referenced, *parts], "rp"),
        feeders=rest(leading, "rp"),
        consulted=rest(consulted, "rpv"),
        routines=[node for node in routines if isinstance(node, Routine) and node not in shunned],
    )


def _referenced(
    relations: Mapping[str, Relation], children: list[Relation]
) -> tuple[list[Relation], list[Relation]]:
    """The tables that these refer to, and those of them from which a change cascades down to these."""
    referenced, queue = [], list(children)
    for child in queue:  # which grows
        for reference in child.references:
            if (parent := relations[reference.parent]) not in queue:
                referenced.append(parent)
                if reference.acts:
                    queue.append(parent)
    return referenced, queue[len(children) :]


def _helpers(graph: Graph, consulted: Sequence[Node]) -> list[Node]:
    """The code that may write what the guards consult, set what they read, or run any SQL at all."""
    read = {name for node in consulted for name in mentions(node.code).settings_read}
    helpers = [user for node in consulted if isinstance(node, Relation) for user in graph.users[node]]
    for routine in graph.catalog.routines.values():
        said = mentions(routine.code)
        if read.intersection(said.settings_set) or "execute" in said.names:
            helpers.append(routine)
    return helpers
