"""Turns one passage on the case's table. The objects that it makes besides stay, as the role's own."""

from collections.abc import Iterator
from typing import Any

from pglast import ast, enums
from pglast.parser import ParseError, scan

from kndb_fuzz.generator import writes
from kndb_fuzz.generator.case import Case, Client, Statement
from kndb_fuzz.generator.odds import MOSTLY
from kndb_fuzz.generator.trees import nodes_in, printed, relation, tree_of
from kndb_fuzz.splicing.columns import fits, paired
from kndb_fuzz.splicing.passages import Note, Passage, noted
from kndb_fuzz.splicing.rows import Rows
from kndb_fuzz.splicing.vetting import FUNCTIONS, objection
from kndb_harness.sql.quoting import identifier, unquoted
from kndb_harness.sql.shape import shape_of

#: The attributes that hold a column's name, or a list of them.
_COLUMN_PLACES: dict[type, tuple[str, ...]] = {
    **dict.fromkeys((ast.ResTarget, ast.IndexElem, ast.PartitionElem, ast.StatsElem), ("name",)),
    ast.AlterTableCmd: ("name",),
    ast.ColumnRef: ("fields",),
    ast.ColumnDef: ("colname",),
    ast.RenameStmt: ("subname",),
    ast.Constraint: ("keys", "including", "fk_attrs", "pk_attrs", "fk_del_set_cols"),
    ast.CreateTrigStmt: ("columns",),
    ast.CopyStmt: ("attlist",),
    ast.JoinExpr: ("usingClause",),
    ast.Alias: ("colnames",),
    ast.ViewStmt: ("aliases",),
    ast.CommonTableExpr: ("aliascolnames",),
    ast.VacuumRelation: ("va_cols",),
    ast.AccessPriv: ("cols",),
    ast.A_Indirection: ("indirection",),
}
_RELATIONS = ("CreateStmt", "CreateTableAsStmt", "ViewStmt", "CreateSeqStmt")
_RIGHTS = {"CreateTrigStmt": "TRIGGER"} | dict.fromkeys(
    ("AlterTableStmt", "IndexStmt", "RuleStmt", "RenameStmt", "ClusterStmt", "ReindexStmt"), "OWN"
)
_SAME_METHOD_RATE = MOSTLY  # of tables that are made like the subject's


class Retargeting:
    def __init__(self, case: Case, actor: Client, passage: Passage) -> None:
        self._case, self._actor, self._passage = case, actor, passage
        self._target = relation(case.table.name)
        self._likeness = f"LIKE {case.table.name} INCLUDING DEFAULTS INCLUDING IDENTITY"
        self._home = (*case.privileges(actor).schemas, "pg_temp")[0]
        pairs, notes = paired(case, passage.columns), list(map(noted, passage.statements))
        self._columns = {name: unquoted(field.name) for name, field in pairs.items()}
        # A helper's column that has one of those names already must make way.
        self._columns |= {new: f"other_{new}" for new in self._columns.values() if new not in pairs}
        self._helpers = {note.defines for note in notes if note.kind in _RELATIONS}
        self._routines = {note.defines for note in notes if note.kind == "CreateFunctionStmt"}
        #: Tables with the columns of the passage's own. They get the subject's, so as still to fit it.
        self._twins = {
            note.defines
            for note in notes
            if note.kind == "CreateStmt" and pairs and dict(note.columns).keys() == pairs.keys()
        }
        self._shaped = {self._target.relname, *self._twins}
        order = [pairs[name].name if name in pairs else "" for name, _ in passage.columns]
        fitting = [pairs[n].name for n, base in passage.columns if n in pairs and fits(base, pairs[n])]
        self._rows = Rows(case, order, fitting)

    def definition(self) -> Any:
        """The CREATE TABLE of the passage's own table, in the subject's names."""
        tree = tree_of(self._passage.definition)
        self._rename(tree)
        return tree

    def statements(self) -> Iterator[Statement]:
        for sql in self._passage.statements:
            # pglast fails in many ways on the rarer syntax that it cannot print.
            try:
                statement = self._turned(sql)
            except (ParseError, NotImplementedError, AttributeError, TypeError, ValueError, RecursionError):
                continue
            if statement:
                yield statement
                yield from self._stand_in(noted(sql))

    def _stand_in(self, note: Note) -> Iterator[Statement]:
        """The subject may refuse a child, and the rest of the passage would then find no such table."""
        if note.is_child and note.kind == "CreateStmt" and note.defines in self._shaped:
            name = f"{self._home}.{identifier(note.defines)}".removeprefix("public.")
            yield Statement(f"CREATE TABLE IF NOT EXISTS {name} ({self._likeness})")

    def _turned(self, sql: str) -> Statement | None:
        case, role, tree = self._case, self._actor.role, tree_of(sql)
        if self._removes_subject(tree):
            return None
        self._rename(tree)
        acted_on = getattr(getattr(tree, "relation", None), "relname", "")
        right = _RIGHTS.get(type(tree).__name__)
        if right and acted_on == self._target.relname and not case.table.may(role, right):
            return None
        if isinstance(tree, ast.CopyStmt) and tree.is_from:
            name = printed(tree.relation) if tree.relation else ""
            return writes.copy(case, role, name) if acted_on in self._shaped else None
        if isinstance(tree, ast.CreateStmt):
            if acted_on == self._target.relname:
                return None
            self._shape(tree)
        self._rows.fill(tree, self._shaped)
        self._rewrite_body(tree)
        text = printed(tree)
        # What runs is the printed text, so that is vetted too. The subject's own values may call anything.
        called = {*self._routines, *(noted(text).names - noted(sql).names)} if shape_of(text).kind else ()
        return None if objection(text, called) else Statement(text)

    def _removes_subject(self, tree: Any) -> bool:
        """Nobody promises anything of a table that is gone."""
        if isinstance(tree, ast.DropStmt) and tree.removeType == enums.ObjectType.OBJECT_TABLE:
            names = [parts[-1].sval for parts in tree.objects or ()]
        elif isinstance(tree, ast.RenameStmt) and tree.relation and not tree.subname:
            names = [tree.relation.relname]
        else:
            return False
        return any(name == self._passage.table or name in self._case.world.tables for name in names)

    def _rename(self, tree: Any) -> None:
        """Every column of a name is renamed, whatever its table, so that joins and keys still agree."""
        for node in nodes_in(tree):
            for place in _COLUMN_PLACES.get(type(node), ()):
                if isinstance(held := getattr(node, place), str):
                    setattr(node, place, self._columns.get(held, held))
                for part in held if isinstance(held, tuple) else ():
                    if isinstance(part, ast.String) and part.sval:
                        is_table = part is not held[-1] and part.sval == self._passage.table
                        column = self._columns.get(part.sval, part.sval)
                        part.sval = self._target.relname if is_table else column
            self._relocate(node)

    def _relocate(self, node: Any) -> None:
        home = None if self._home == "public" else unquoted(self._home)
        if isinstance(node, ast.RangeVar):
            if node.relname == self._passage.table:
                node.schemaname, node.relname = self._target.schemaname, self._target.relname
            elif node.relname in self._helpers:
                node.schemaname, node.relpersistence = home, "p"
        elif name := getattr(node, "funcname", None):
            if name[-1].sval in self._routines - FUNCTIONS:
                node.funcname = (ast.String(sval=home), name[-1]) if home else (name[-1],)
        elif isinstance(node, ast.TypeName) and node.names and node.names[-1].sval == self._passage.table:
            node.names = (ast.String(sval=self._target.relname),)
        elif isinstance(node, ast.RoleSpec) and node.rolename:
            node.roletype, node.rolename = enums.RoleSpecType.ROLESPEC_PUBLIC, None
        elif isinstance(node, ast.DropStmt):
            self._relocate_dropped(node.objects or ())

    def _relocate_dropped(self, objects: Any) -> None:
        """A trigger, a rule or a policy is named after its table."""
        for parts in objects:
            if isinstance(parts, tuple) and len(parts) > 1 and parts[-2].sval == self._passage.table:
                parts[-2].sval = self._target.relname

    def _shape(self, tree: Any) -> None:
        name, case = tree.relation.relname, self._case
        liked = (getattr(part, "relation", None) for part in tree.tableElts or ())
        models = (*(tree.inhRelations or ()), *liked)
        if name in self._twins:
            tree.tableElts = tree_of(f"CREATE TABLE t ({self._likeness})").tableElts
        elif any(model and model.relname in self._shaped for model in models):
            self._shaped.add(name)
        if name in self._shaped and case.world.access_methods and case.chance(_SAME_METHOD_RATE):
            tree.accessMethod = case.world.access_methods[0]

    def _rewrite_body(self, tree: Any) -> None:
        """A body is only text to the parser. Its names are changed word by word, and then its inserts."""
        if not isinstance(tree, ast.DoStmt | ast.CreateFunctionStmt):
            return
        options = tree.args if isinstance(tree, ast.DoStmt) else tree.options
        for option in options or ():
            if option.defname == "as":
                body = option.arg[0] if isinstance(option.arg, tuple) else option.arg
                body.sval = self._reworded(body.sval)
                for inner in dict.fromkeys(shape_of(printed(tree)).bodies):
                    if shape_of(inner).kind in ("InsertStmt", "MergeStmt"):
                        self._rows.fill(write := tree_of(inner), self._shaped)
                        body.sval = body.sval.replace(inner, printed(write))

    def _reworded(self, code: str) -> str:
        words = {old: identifier(new) for old, new in self._columns.items()}
        words[self._passage.table] = self._case.table.name
        for token in reversed(scan(code)):
            word = code[token.start : token.end + 1]
            # A keyword is a name for certain only after a dot.
            if token.name == "IDENT" or (word.isidentifier() and code[token.start - 1 : token.start] == "."):
                new = words.get(unquoted(word) if word.startswith('"') else word.lower(), word)
                code = f"{code[: token.start]}{new}{code[token.end + 1 :]}"
        return code
