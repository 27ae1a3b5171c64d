"""Hypothesis strategies for scripts, composed as write x wrapper x context x schema change.

They know PostgreSQL. Every table, column, role and value comes from the `World` that they are given.
"""
