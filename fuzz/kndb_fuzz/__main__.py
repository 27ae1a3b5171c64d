"""`python -m kndb_fuzz` is the kndb-fuzz command."""

from kndb_cli import main

if __name__ == "__main__":
    main()
