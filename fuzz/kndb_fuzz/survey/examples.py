"""What a subject's examples say: the statements to send again, and the values that they use."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from kndb_harness.sql.quoting import identifier
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import shape_of


def units(script: Script, role: str) -> tuple[Script, ...]:
    """The role's steps, as whole transactions and single statements."""
    found: list[Script] = []
    open_ones: dict[str, list[Step]] = {}
    for step in (step for step in script if step.role == role):
        kind = shape_of(step.sql).tree.get("kind")
        steps = open_ones.setdefault(step.session, [])
        steps.append(step)
        begun = shape_of(steps[0].sql).tree.get("kind") in ("TRANS_STMT_BEGIN", "TRANS_STMT_START")
        if not begun or kind in ("TRANS_STMT_COMMIT", "TRANS_STMT_ROLLBACK"):
            found.append(tuple(open_ones.pop(step.session)))
    return tuple(dict.fromkeys(found))


class Constants:
    """By names without a schema."""

    def __init__(self, script: Script) -> None:
        #: Each row has its cells by column, or by place.
        self.inserted: defaultdict[str, list[dict[str | int, str]]] = defaultdict(list)
        self.arguments: defaultdict[tuple[str, str | int], list[str]] = defaultdict(list)
        for step in script:
            for kind, node in _nodes(shape_of(step.sql).tree, shape_of(step.sql).kind):
                if kind == "InsertStmt":
                    self._add_insert(node)
                elif kind in ("FuncCall", "funccall"):
                    self._add_call(node)

    def _add_insert(self, node: Any) -> None:
        names = [identifier(column["ResTarget"]["name"]) for column in node.get("cols", ())]
        for row in node.get("selectStmt", {}).get("SelectStmt", {}).get("valuesLists", ()):
            places: list[str | int] = [*(names or range(len(row["List"]["items"])))]
            cells = zip(places, map(_constant, row["List"]["items"]), strict=False)
            constants = {name: cell for name, cell in cells if cell is not None}
            self.inserted[node["relation"]["relname"]].append(constants)

    def _add_call(self, node: Any) -> None:
        for place, argument in enumerate(node.get("args", ())):
            named = argument.get("NamedArgExpr", {})
            if (cell := _constant(named.get("arg", argument))) is not None:
                self.arguments[node["funcname"][-1]["String"]["sval"], named.get("name", place)].append(cell)


def _nodes(tree: Any, kind: str) -> Iterator[tuple[str, Any]]:
    if isinstance(tree, dict):
        yield kind, tree
    for key, value in tree.items() if isinstance(tree, dict) else (("", item) for item in tree):
        if isinstance(value, dict | list):
            yield from _nodes(value, key)


def _constant(node: Any) -> str | None:
    constant = node.get("TypeCast", {}).get("arg", node).get("A_Const", {})
    if "boolval" in constant:
        return "t" if constant["boolval"].get("boolval") else "f"
    for kind, zero in {"sval": "", "fval": "0", "ival": 0}.items():
        if kind in constant:
            return str(constant[kind].get(kind, zero))
    return None
