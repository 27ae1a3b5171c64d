"""KNDB: its table, roles, targets, invariants and known attacks, and its hints for the generator."""
