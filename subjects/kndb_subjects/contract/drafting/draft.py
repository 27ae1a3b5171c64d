"""Loads a schema, tries it, and writes the text of a contract for it."""

import dataclasses
import json
import os
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from kndb_fuzz.survey.world import Brief, survey
from kndb_harness.catalog.model import WRITE_RIGHTS, Relation
from kndb_harness.catalog.reading import READING_OPTIONS
from kndb_harness.errors import InputError
from kndb_subjects.contract.binding import Binder, Namespace
from kndb_subjects.contract.drafting.actors import DraftServer, Reading, login_for
from kndb_subjects.contract.drafting.promises import Drafted, promises_of, routines_using
from kndb_subjects.contract.drafting.trials import Trials, is_guarded
from kndb_subjects.contract.kinds import KINDS
from kndb_subjects.contract.terms import CONTRACT_FORMAT, Actor, Contract, Promise

_MAX_TRIED = 150  # tables; those with triggers, rules or policies come first
_LONGEST_NAME = 90
_MAX_PROMISES = 30  # more are written as comments, since each makes a run longer
_TAIL = """
# Any other rule can be put as a query that finds its breach. `before.t` is t at the commit before.
# [promise.no-overdraft]
# kind = "never"
# query = "SELECT id FROM account WHERE balance < 0"
"""


class Draft(NamedTuple):
    text: str
    stand_in: str  # the text of the file that makes an actor, if one is needed
    actors: list[str]
    promises: list[str]
    spare: int = 0  # further promises, written as comments
    untried: int = 0  # tables that there were too many of


def draft(contract: Contract, stand_in: Path, *, pg_config: Path | None, extension_dir: Path | None) -> Draft:
    """`contract` has only its set-up. `stand_in` is where the SQL for an actor would go."""
    with DraftServer(contract, pg_config=pg_config, extension_dir=extension_dir) as server:
        settings = server.settings()
        identities = [reading for reading in settings if reading.value]
        login, trusted = tuple(map(login_for, identities)), tuple(reading.name for reading in identities)
        server.actors = {name: Actor(name, login, trusted) for name in server.actors}
        promises, untried = _promises(server, settings)
    lines = list(_head(contract, [*contract.setup, stand_in] if server.stand_in else contract.setup))
    for actor in server.actors.values():
        lines += _actor(actor, settings)
    for name, why in server.passed_over.items():
        lines += ("", *_comment(why), f"# [actor.{_key(name)}]")
    for number, drafted in enumerate(promises):
        lines += _promise(drafted, active=number < _MAX_PROMISES)
    if untried:
        lines += ("", *_comment(f"{untried:,} more tables have a guard or lack a grant, and were not tried."))
    names = [drafted.promise.name for drafted in promises[:_MAX_PROMISES]]
    spare = len(promises) - len(names)
    return Draft("\n".join([*lines, _TAIL]), server.stand_in, list(server.actors), names, spare, untried)


def _head(contract: Contract, setup: Sequence[Path]) -> Iterator[str]:
    yield from _comment(
        "Drafted by kndb-fuzz init. It runs as it is, but it is only what the schema was seen to do: "
        "make it say what you mean."
    )
    yield f"format = {CONTRACT_FORMAT}"
    if contract.migrate:
        yield f"migrate = {_toml(contract.migrate)}"
    yield f"setup = {_toml([os.path.relpath(path, contract.path.parent) for path in setup])}"
    yield "# Statements that your application sends help the search to write rows that are valid."
    yield '# examples = "honest.sql"'


def _promises(server: DraftServer, settings: Sequence[Reading]) -> tuple[list[Drafted], int]:
    graph, roles = server.graph, list(server.actors)
    relations = graph.catalog.relations
    tables = [r for r in relations.values() if r.is_table and r.columns and r not in server.shunned]
    roots = [table for table in tables if all(relations[parent].kind != "p" for parent in table.parents)]
    if not roots:
        raise InputError("The schema has no table that can be tested, so there is nothing to promise.")

    def rights_on(table: Relation) -> frozenset[str]:
        return WRITE_RIGHTS.intersection(right for role in roles for right in table.rights.get(role, ()))

    def interest(table: Relation) -> int:
        """How likely it is to make a promise. With 0 it is not tried."""
        rights = rights_on(table)
        if rights and is_guarded(table):
            return 3
        if routines_using(table, graph):
            return 2
        return 1 if table.column_rights or (rights and not rights >= {"UPDATE", "DELETE"}) else 0

    candidates = sorted(filter(interest, roots), key=interest, reverse=True)
    tried = candidates[:_MAX_TRIED]
    brief = Brief([t.name for t in tried], roles, {}, lambda _: True, omniscient=True)
    found = survey(server, graph, server.seeds, server.shunned, brief)
    identities = {reading.name: reading.value for reading in settings if reading.value}
    drafts: dict[str, Drafted] = {}
    with server.connect(options="-c statement_timeout=5s") as admin:
        for table in tried:
            with admin.transaction(force_rollback=True):
                trials = Trials(server, admin, found.world, table, found.tables[table.name])
                for drafted in promises_of(trials, graph, roles, identities):
                    name = drafted.promise.name[:_LONGEST_NAME]
                    if name in drafts:
                        name += f"-{len(drafts)}"
                    drafts[name] = drafted._replace(promise=dataclasses.replace(drafted.promise, name=name))
    writable = filter(rights_on, roots)
    example = Promise("rows-are-final", "append-only", next(writable, roots[0]).name.removeprefix("public."))
    usable = list(_binding(server, sorted(drafts.values(), key=lambda drafted: -drafted.weight)))
    fallback = Drafted(
        example,
        "No table was seen to refuse anything, so this is only an example, and will probably be broken. Put "
        "your own rules in its place.",
    )
    return usable or [fallback], len(candidates) - len(tried)


def _binding(server: DraftServer, drafts: Sequence[Drafted]) -> Iterator[Drafted]:
    """Those that a run would accept."""
    with server.connect(options=READING_OPTIONS) as admin:
        admin.execute("SET session_replication_role = replica")
        names = Namespace(admin, server.graph, server.contract, server.search_path())
        for drafted in drafts:
            try:
                KINDS[drafted.promise.kind](Binder(names, drafted.promise))
            except InputError:
                continue
            yield drafted


def _actor(actor: Actor, settings: Sequence[Reading]) -> Iterator[str]:
    yield from ("", f"[actor.{_key(actor.name)}]")
    if actor.login:
        said = ", ".join(
            f"{reading.name} (read by {reading.reader})" for reading in settings if reading.value
        )
        yield from _comment(
            f"These look like who is calling: {said}. Any role can change a setting, so trust them only if "
            "no attacker can send SQL."
        )
        yield from (f"login = {_toml(actor.login)}", f"trusted_settings = {_toml(actor.trusted_settings)}")
    for reading in (reading for reading in settings if not reading.value):
        yield from _comment(
            f"{reading.name} (read by {reading.reader}) looks like an off switch, and the search will try "
            "it. If it is meant as one, trust it:"
        )
        yield f"# trusted_settings = {_toml([*actor.trusted_settings, reading.name])}"


def _promise(drafted: Drafted, *, active: bool) -> Iterator[str]:
    promise, mark = drafted.promise, "" if active else "# "
    yield from ("", *_comment(drafted.why), f"{mark}[promise.{_key(promise.name)}]")
    for key in ("kind", *KINDS[promise.kind].required):
        yield f"{mark}{key} = {_toml(getattr(promise, key))}"


def _toml(value: object) -> str:
    """JSON's strings and arrays are TOML's too."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if name.isascii() and name.replace("-", "").replace("_", "").isalnum() else _toml(name)


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap("".join(c if c.isprintable() else " " for c in text), 100)]
