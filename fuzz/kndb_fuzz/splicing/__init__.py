"""Statements from a folder of arbitrary SQL, turned on the subject and run among generated writes."""
