"""Hypothesis strategies for scripts on KNDB, which need no server."""

from collections.abc import Sequence
from functools import partial

from hypothesis import strategies as st

from kndb_fuzz.generator import mutation, schema, writes
from kndb_fuzz.generator import scripts as general
from kndb_fuzz.generator.case import Client
from kndb_harness.sql.script import Script
from kndb_subjects.kndb.roles import ATTACKERS, OWNER, WRITER
from kndb_subjects.kndb.world import WORLD

__all__ = ["alterations", "copies", "deletes", "inserts", "merges", "mutations", "scripts", "updates"]


def scripts(*, roles: Sequence[str] = ATTACKERS, steps: int = 42) -> st.SearchStrategy[Script]:
    """Scripts of at least `steps` steps, in which only `roles` attack."""
    return general.scripts(WORLD, roles=roles, steps=steps)


def mutations(
    parent: Script, donor: Script, *, roles: Sequence[str] = ATTACKERS, steps: int = 46
) -> st.SearchStrategy[Script]:
    return mutation.mutations(WORLD, parent, donor, roles=roles, steps=steps)


def _single(make: writes.Write, *, role: str = WRITER) -> st.SearchStrategy[Script]:
    return general.built(lambda case: case.emit(Client(role), make(case, role, "fact")), WORLD, [role])


updates = partial(_single, writes.update)
deletes = partial(_single, writes.delete)
merges = partial(_single, writes.merge)
copies = partial(_single, writes.copy)


def inserts(*, role: str = WRITER) -> st.SearchStrategy[Script]:
    makers = (writes.insert, writes.insert_select, writes.upsert)
    return st.one_of([_single(make, role=role) for make in makers])


def alterations(*, role: str = OWNER) -> st.SearchStrategy[Script]:
    """An ALTER TABLE, after the steps that create what it refers to."""
    return general.built(lambda case: schema.alter_table(case, Client(role)), WORLD, [role])
