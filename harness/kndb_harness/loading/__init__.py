"""Loads a set-up, written for psql or by pg_dump, into a throw-away server."""
