"""Where the statements of a PL/pgSQL body begin.

It goes by tokens, as pglast's parser refuses a body whose types it cannot look up.
"""

import bisect
import re
from collections import Counter

from pglast.parser import scan

#: For a word that opens a statement or a clause, the word after which another statement may begin.
_OPENERS = {
    "begin": "begin",
    "loop": "loop",
    "if": "then",
    "case": "then",
    **dict.fromkeys(("while", "for", "foreach"), "loop"),
}
#: The same for what is no statement of its own.
_OTHERS = {
    **dict.fromkeys(("elsif", "elseif", "when", "exception"), "then"),
    "else": "else",
    "<<": ">>",
    "end": ";",
    "null": ";",
}


def statement_lines(body: str) -> Counter[int]:
    """How many begin on each line, as the server counts both. Raises ParseError."""
    breaks = [found.start() for found in re.finditer("\n", body)]
    lines: Counter[int] = Counter()
    until, depth, begun = "", 0, False
    for token in scan(body):
        word = body[token.start : token.end + 1].lower()
        if token.name in ("SQL_COMMENT", "C_COMMENT"):
            continue
        if not until and (word == "declare" or not begun):
            until, begun = "declarations", True
        if until == "declarations" and word == "begin":
            until = ""
        if not until:
            until = _OTHERS.get(word) or _OPENERS.get(word, ";")
            if word not in _OTHERS:
                lines[bisect.bisect(breaks, token.start) + 1] += 1
        depth += {"(": 1, "[": 1, ")": -1, "]": -1}.get(word, 0)
        if word == until and not depth:
            until = ""
    return lines
