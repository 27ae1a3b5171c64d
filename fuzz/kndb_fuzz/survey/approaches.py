"""The ways in which a statement can come to touch some tables."""

from collections.abc import Collection, Sequence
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
    referenced: list[Relation] = []
    for child in (queue := [*tables, *family]):
        for reference in child.references:
            if (parent := relations[reference.parent]) not in queue:
                referenced.append(parent)
                queue += [parent] * reference.acts
    acting = [relation for relation in queue if relation in referenced]
    leading = graph.leading_to([*tables, *family, *acting])
    consulted = graph.run_by(leading)
    # A routine also matters if it writes what the guards consult, or sets what they read.
    read = {name for node in consulted for name in mentions(node.code).settings_read}
    helpers = [user for node in consulted if isinstance(node, Relation) for user in graph.users[node]]
    helpers += (
        r
        for r in catalog.routines.values()
        if read.intersection(mentions(r.code).settings_set) or "execute" in mentions(r.code).names
    )
    placed: set[Node] = set(shunned)

    def rest(nodes: Sequence[Node], kinds: str) -> list[Relation]:
        found = [
            n for n in dict.fromkeys(nodes) if isinstance(n, Relation) and n.kind in kinds and n not in placed
        ]
        placed.update(found)
        return found

    return Approaches(
        tables=rest(tables, "rpvm"),
        family=rest(family, "rp"),
        views=rest(leading, "v"),
        referenced=rest(
            [*referenced, *(relations[part] for r in acting for part in catalog.descendants(r.name))], "rp"
        ),
        feeders=rest(leading, "rp"),
        consulted=rest(consulted, "rpv"),
        routines=[
            n for n in dict.fromkeys((*leading, *helpers)) if isinstance(n, Routine) and n not in shunned
        ],
    )
