"""Shrinks a script to the least that still shows one violation: steps, then clauses, then values."""

from kndb_fuzz.reduction.reducer import Trial, reduced

__all__ = ["Trial", "reduced"]
