"""Follows the rows of any table from commit to commit, and puts a database back as it was."""
