"""Shrinks a script to the least that still shows one violation: steps, then clauses, then values."""
