"""Which code of an enforcer runs: blocks of C, and statements of PL/pgSQL."""
