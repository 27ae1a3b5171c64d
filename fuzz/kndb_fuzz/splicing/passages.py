"""Cuts a file's statements into passages: those about one table, with the helper objects that they need."""

import functools
import json
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from kndb_fuzz.splicing.vetting import entries, last_name, parsed

_LENGTH = 10  # statements about the table, in one passage
_MAX_STATEMENTS = 40  # with the helpers
_PREPARING = (("InsertStmt",), ("AlterTableStmt", "IndexStmt"))  # give a helper table its rows, and its keys
_FILLINGS = 2  # of each of those
_CHILDREN = 6  # of each table, which may take no row without them
_IDLE = ("SelectStmt", "ExplainStmt", "ViewStmt", "DropStmt")  # a passage of only these changes no table
_WORD = re.compile(r"\w+")
#: Where each kind of statement has the name of what it makes.
_MADE = {
    "CreateStmt": ("relation", "relname"),
    "PrepareStmt": ("name",),
    "CreateTableAsStmt": ("into", "rel", "relname"),
    "ViewStmt": ("view", "relname"),
    "CreateSeqStmt": ("sequence", "relname"),
    "CompositeTypeStmt": ("typevar", "relname"),
    "CreateFunctionStmt": ("funcname",),
    "CreateDomainStmt": ("domainname",),
    "CreateEnumStmt": ("typeName",),
    "IndexStmt": ("idxname",),
    "CreateTrigStmt": ("trigname",),
    "RuleStmt": ("rulename",),
    "CreatePolicyStmt": ("policy_name",),
    "DeclareCursorStmt": ("portalname",),
}
_ADDING = ("AT_AddColumn", "AT_AddConstraint")
_NAMING = ("relname", "conname", "name", "portalname", "cursor_name", "indexname", "subname")
_NAME_LISTS = ("funcname", "names", "objects", "objname")


class Passage(NamedTuple):
    table: str
    columns: Sequence[Sequence[str]]  # each a name, and a type if the file tells it
    definition: str  # the table's CREATE TABLE, if the file has one
    statements: Sequence[str]


@dataclass(frozen=True)
class Passages:
    """Packed, as they go to a worker with every batch, and the worker may not have the files."""

    packed: bytes = field(default=b"", repr=False)

    @classmethod
    def of(cls, passages: Sequence[Passage]) -> Self:
        return cls(zlib.compress(json.dumps(passages).encode()) if passages else b"")

    def unpacked(self) -> list[Passage]:
        return [Passage(*item) for item in json.loads(zlib.decompress(self.packed))] if self.packed else []


class Note(NamedTuple):
    """What one statement makes and names."""

    sql: str
    kind: str
    defines: str
    target: str  # the table that it acts on
    names: frozenset[str]
    columns: tuple[tuple[str, str], ...]  # that it declares, or else that it uses
    is_child: bool = False  # it makes a partition, or a table that inherits


@functools.lru_cache(maxsize=4096)
def noted(sql: str) -> Note:
    ((kind, tree),) = parsed(sql).items()
    names: set[str] = set()
    declared, used = {}, {}
    for key, value in entries(tree):
        if key in _NAMING and isinstance(value, str):
            names.add(value)
        elif key in _NAME_LISTS:
            names.update(text for name, text in entries(value) if name == "sval")
        elif key == "DefElem" and value["defname"] == "as":
            names.update(_WORD.findall(" ".join(t for k, t in entries(value) if k == "sval").lower()))
        elif key == "ColumnDef" and {"colname", "typeName"} <= value.keys():
            sort = value["typeName"]
            declared[value["colname"]] = ("_" if "arrayBounds" in sort else "") + last_name(sort["names"])
        elif key == "ColumnRef" and "String" in value["fields"][-1]:
            used[last_name(value["fields"])] = ""
            names.add(last_name(value["fields"]))
        elif key == "ResTarget" and "name" in value and kind in ("InsertStmt", "UpdateStmt"):
            used[value["name"]] = ""
    target = tree.get("relation", {}).get("relname", "")
    columns = tuple((declared if kind == "CreateStmt" else used).items())
    is_child = "inhRelations" in tree or "'AT_AttachPartition'" in str(tree.get("cmds"))
    return Note(sql, kind, _made(kind, tree), target, frozenset(names), columns, is_child)


def _made(kind: str, tree: Any) -> str:
    if kind == "AlterTableStmt":
        added = (value for key, value in entries(tree) if key in ("conname", "colname"))
        return next(added, "") if tree["cmds"][0]["AlterTableCmd"]["subtype"] in _ADDING else ""
    for key in _MADE.get(kind, ("",)):
        tree = tree.get(key, {})
    return last_name(tree) if isinstance(tree, list) else tree or ""


class _File:
    """A name may be made again and again, so an object is known by the statement that made it."""

    def __init__(self, notes: Sequence[Note]) -> None:
        self.notes = notes
        self.needs: list[set[int]] = []
        self.users: defaultdict[int, list[int]] = defaultdict(list)
        #: Statements about each table that the file takes for granted.
        self.strangers: defaultdict[str, list[int]] = defaultdict(list)
        #: For each statement, the BEGIN, savepoints and end of the transaction that it is in.
        self.controls: list[list[int]] = []
        makers: dict[str, int] = {}
        block: list[int] = []
        for at, note in enumerate(notes):
            own = note.defines if note.kind != "CreateFunctionStmt" else ""
            self.needs.append({makers[name] for name in note.names if name in makers and name != own})
            for maker in self.needs[at]:
                self.users[maker].append(at)
            if note.target and note.target not in makers and note.kind != "CreateStmt":
                self.strangers[note.target].append(at)
            if note.kind == "DropStmt":
                makers = {name: maker for name, maker in makers.items() if not self._drops(note, name, maker)}
            if note.defines:
                makers[note.defines] = at
            words = note.sql.upper().split()
            if note.kind == "TransactionStmt" and (block or words[0] in ("BEGIN", "START")):
                block.append(at)
                if words[0] in ("COMMIT", "END", "ABORT", "ROLLBACK") and "TO" not in words:
                    block = []
            self.controls.append(block)

    def _drops(self, note: Note, name: str, maker: int) -> bool:
        """`DROP TRIGGER t ON a` names a table that stays."""
        made = self.notes[maker]
        return name in note.names and (made.kind != "CreateStmt" or note.sql.upper().split()[1] == "TABLE")

    def _children(self, table: int, before: int) -> list[int]:
        return [user for user in self.users[table] if user < before and self.notes[user].is_child][:_CHILDREN]

    def about(self, maker: int) -> list[int]:
        """Statements that name the object, or something that was made from it."""
        found, queue = set(), [maker]
        for at in queue:
            new = [user for user in self.users[at] if user not in found]
            found.update(new)
            queue += new
        return sorted(found)

    def completed(self, core: Sequence[int], table: int | None) -> list[int]:
        queue = [*core, *(self._children(table, core[0]) if table is not None else ())]
        found = set(queue)
        for at in queue:
            wanted = [*self.needs[at]]
            if self.notes[at].kind == "CreateStmt":
                wanted += self._children(at, core[-1])
                for kinds in _PREPARING:
                    users = [user for user in self.users[at] if self.notes[user].kind in kinds]
                    wanted += [user for user in users if user < core[-1]][:_FILLINGS]
            new = [other for other in wanted if other not in found and other != table]
            found.update(new)
            queue += new
        # Only a few statements of a long transaction are taken, so of its savepoints only those among them.
        for at in core:
            block = self.controls[at]
            found.update(block[:1], block[-1:], (other for other in block if core[0] < other < core[-1]))
        return sorted(found)

    def groups(self) -> Iterable[tuple[str, int | None, list[int]]]:
        for at, note in enumerate(self.notes):
            if note.kind == "CreateStmt" and note.columns and not note.is_child:
                yield note.defines, at, self.about(at)
        yield from ((name, None, users) for name, users in self.strangers.items())


def passages_in(notes: Sequence[Note]) -> tuple[list[Passage], int]:
    """Also gives how many of the statements are in any of them."""
    file, passages, used = _File(notes), list[Passage](), set[int]()
    for table, maker, about in file.groups():
        for first in range(0, len(about), _LENGTH):
            core = about[first : first + _LENGTH]
            whole = file.completed(core, maker)
            changes = any(notes[at].kind not in _IDLE for at in core)
            if changes and len(whole) <= _MAX_STATEMENTS:
                sources = core if maker is None else [maker]
                columns = tuple(dict(column for at in sources for column in notes[at].columns).items())
                definition = "" if maker is None else notes[maker].sql
                passages.append(Passage(table, columns, definition, [notes[at].sql for at in whole]))
                used.update(whole, sources)
    return passages, len(used)
