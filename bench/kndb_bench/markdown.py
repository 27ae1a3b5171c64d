"""Benchmark tables as Markdown, ready to paste under a second-level heading."""

import re
from collections.abc import Iterable

from kndb_harness.results import Section, Table

_MARKUP = re.compile(r"[\\`*<>\[\]|&]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])")


def to_markdown(sections: Iterable[Section]) -> str:
    blocks = []
    for section in sections:
        blocks += [f"### {_text(section.title)}", _text(section.text)]
        for table in section.tables:
            if table.title != section.title:
                blocks.append(f"**{_text(table.title)}**")
            blocks += [_table(table), _text(table.note)]
    return "\n\n".join(block for block in blocks if block) + "\n"


def _table(table: Table) -> str:
    lines = [table.columns, ["---"] * len(table.columns), *table.rows]
    return "\n".join("| " + " | ".join(map(_text, line)) + " |" for line in lines)


def _text(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))
