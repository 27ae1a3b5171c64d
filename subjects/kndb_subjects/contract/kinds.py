"""The kinds of promise: the keys that each takes, and when it holds."""

from typing import NamedTuple

from kndb_subjects.contract.terms import Promise


class Kind(NamedTuple):
    required: tuple[str, ...]
    optional: tuple[str, ...]
    holds_when: str


KINDS = {
    "never": Kind(("query",), (), "This query returns no row in any committed state: {query}"),
    "append-only": Kind(("table",), (), "No row of {table} changes or vanishes."),
    "keeps-rows": Kind(("table",), ("key",), "No key of {table} vanishes."),
    "frozen": Kind(("table", "columns"), ("key",), "In {table}, a row's {columns} never changes."),
    "transitions": Kind(
        ("table", "column", "allowed"), ("key",), "In {table}, {column} moves only {allowed}."
    ),
    "logged": Kind(
        ("table", "log", "match"),
        ("key",),
        "Every change to {table} has its record in {log}, and every new record its change.",
    ),
    "own-rows": Kind(
        ("table", "actor", "where"),
        (),
        "In {table}, {actor} adds, changes and removes only rows where {where}.",
    ),
}


def holds_when(promise: Promise) -> str:
    words = vars(promise) | {
        "columns": " or ".join(promise.columns),
        "allowed": ", ".join(f"from {old} to {new}" for old, new in promise.allowed) or "nowhere",
    }
    return " ".join(KINDS[promise.kind].holds_when.format_map(words).split())
