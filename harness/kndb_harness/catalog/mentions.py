"""What a piece of code mentions: names, literals and settings.

Bodies may be in any language and may build SQL from strings, so this reads words and does not parse. It errs
toward finding too much.
"""

import functools
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from kndb_harness.catalog.model import Catalog, Relation, Routine
from kndb_harness.sql.quoting import unquoted

_COMMENT = re.compile(r"('(?:[^']|'')*+')|--[^\n]*|/\*.*?\*/", re.DOTALL)
_NAME = re.compile(r"""(\.\s*)?(?:"([^"\n]+)"|([^\W\d][\w$]*))(\s*\()?""")
_TOKEN = re.compile(
    r"""'((?:[^']|'')*+)'|::\s*[\w.]+(?: varying| """
    r"""precision)?|"([^"\n]+)"|([^\W\d][\w$]*)|(?<![\w$])(\d+(?:\.\d+)?)|(;)"""
)
_SETTING = re.compile(r"""current_setting\s*\(\s*'+([\w.$]+)'|\bSHOW\s+([\w.]+)""", re.IGNORECASE)
_ASSIGNED = re.compile(
    r"""set_config\s*\(\s*'+([\w.$]+)'|\bSET\s+(?:LOCAL\s+|SESSION\s+)?"?(\w+"?\."?[\w.]+)"?\s*(?:=|TO\b)""",
    re.IGNORECASE,
)
_KEPT_SETTING = re.compile(r"(\w+)(?:\s+\w+)?\s*:=[^;]*?current_setting\s*\(\s*'([\w.$]+)'", re.IGNORECASE)
_CONSTANT = re.compile(
    r"""(?:set_config\s*\(\s*'([\w.$]+)'[\w:]*\s*,|\bSET\s+(?:LOCAL\s+|SESSION\s+)?([\w."]+)\s*(?:=|TO\b))
        \s*(?:'([^']*)'(?!\w)|''(\w+)''|(on\b|off\b|true\b|false\b|-?\d+\b|\w+(?=\s*;)))""",
    re.IGNORECASE | re.VERBOSE,
)
_RESET = re.compile(r"""\bRESET\s+([\w."]+)""", re.IGNORECASE)
_OPERATOR = re.compile(r"(?<![:<>=!&])(<>|!=|<=|>=|&&|=|<|>)(?![>=])")
_BREAKS = frozenset({"and", "or", "then", "else", "where", "when", "raise"})
_CONTEXT = 5  # names before a literal that it may be about

Node = Relation | Routine


@dataclass(frozen=True)
class Mentions:
    names: frozenset[str]
    calls: frozenset[str]  # names that a bracket follows
    bare: frozenset[str]  # names that somewhere have no schema
    operators: frozenset[str]
    literals: tuple[str, ...]
    near: dict[str, list[str]]  # the literals that closely follow each name
    settings_read: tuple[str, ...]
    settings_set: tuple[str, ...]


@functools.lru_cache(maxsize=8192)
def mentions(code: str) -> Mentions:
    code = _COMMENT.sub(lambda found: found[1] or " ", code)
    found = [(quoted or word.lower(), dot, bracket) for dot, quoted, word, bracket in _NAME.findall(code)]
    literals, near = _literals_in(code)
    return Mentions(
        names=frozenset(name for name, _, _ in found),
        calls=frozenset(name for name, _, bracket in found if bracket),
        bare=frozenset(name for name, dot, _ in found if not dot),
        operators=frozenset(operator.replace("!=", "<>") for operator in _OPERATOR.findall(code)),
        literals=literals,
        near=near,
        settings_read=_settings(_SETTING, code),
        settings_set=_settings(_ASSIGNED, code),
    )


def _literals_in(code: str) -> tuple[tuple[str, ...], dict[str, list[str]]]:
    """Every literal, and for each name those that closely follow it."""
    literals: dict[str, None] = {}
    near: defaultdict[str, list[str]] = defaultdict(list)
    context: list[str] = []
    for token in _TOKEN.finditer(code):
        text, quoted, word, number, end = token.groups()
        if end or (word and word.lower() in _BREAKS):
            context = []
        elif quoted or word:
            context.append(quoted or word.lower())
        elif (literal := number if text is None else text.replace("''", "'")) is not None:
            literals[literal] = None
            for name in context[-_CONTEXT:]:
                near[name].append(literal)
            if context[-1:] == ["current_setting"]:  # the setting's name counts as a name
                context.append(literal.lower())
    for variable, setting in _KEPT_SETTING.findall(code):
        near[setting.lower()] += near.get(variable.lower(), ())
    return tuple(literals), dict(near)


def words_in(code: str) -> list[str]:
    """The code's names and keywords, in order."""
    code = _COMMENT.sub(lambda found: found[1] or " ", code)
    return [quoted or word.lower() for _, quoted, word, _ in _NAME.findall(code)]


def constants_set(code: str) -> set[tuple[str, str]]:
    """Each setting that the code gives a value of its own, with that value."""
    found = [(first or second, "".join(value)) for first, second, *value in _CONSTANT.findall(code)]
    found += ((name, "") for name in _RESET.findall(code))
    return {(name.replace('"', "").lower(), value) for name, value in found}


def _settings(pattern: re.Pattern[str], code: str) -> tuple[str, ...]:
    names = (one or other for one, other in pattern.findall(code))
    return tuple(dict.fromkeys(name.replace('"', "").lower() for name in names))


class Graph:
    """Which relations and routines each one's code names."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self._relations: defaultdict[str, list[Relation]] = defaultdict(list)
        self._routines: defaultdict[str, list[Routine]] = defaultdict(list)
        for relation in catalog.relations.values():
            self._relations[unquoted(relation.name)].append(relation)
        for routine in catalog.routines.values():
            self._routines[unquoted(routine.name)].append(routine)
        self.nodes: list[Node] = [*catalog.relations.values(), *catalog.routines.values()]
        self.uses = {node: [used for used in self._named_by(node) if used is not node] for node in self.nodes}
        self.users: dict[Node, list[Node]] = {node: [] for node in self.nodes}
        for node, used in self.uses.items():
            for other in used:
                self.users[other].append(node)

    def named_in(self, code: str) -> list[Node]:
        said = mentions(code)
        relations = (found for name in sorted(said.names) for found in self._relations.get(name, ()))
        return [*relations, *(found for name in sorted(said.calls) for found in self._routines.get(name, ()))]

    def relations_named(self, name: str) -> list[Relation]:
        return self._relations.get(name, [])

    def run_by(self, nodes: Iterable[Node]) -> list[Node]:
        """The nodes and all that they name, through routines and views but not through other tables."""
        found = dict.fromkeys(nodes)
        queue = list(found)
        for node in queue:
            for used in self.uses[node]:
                if used not in found:
                    found[used] = None
                    if isinstance(used, Routine) or used.kind == "v":
                        queue.append(used)
        return list(found)

    def leading_to(self, nodes: Iterable[Node]) -> list[Node]:
        """The nodes and all whose code names one of them, at any remove."""
        found = dict.fromkeys(nodes)
        queue = list(found)
        for node in queue:
            fresh = [user for user in self.users[node] if user not in found]
            found |= dict.fromkeys(fresh)
            queue += fresh
        return list(found)

    def _named_by(self, node: Node) -> list[Node]:
        if isinstance(node, Routine):
            return [] if node.language in ("c", "internal") else self.named_in(node.code)
        # A table's own columns often share a name with other tables.
        columns = {unquoted(name) for name in node.columns} if node.is_table else set()
        return [
            used
            for used in self.named_in(node.code)
            if isinstance(used, Routine) or unquoted(used.name) not in columns or used.name in node.code
        ]
