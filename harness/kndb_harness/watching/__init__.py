"""Follows the rows of any table from commit to commit, and reads them by every plan."""
