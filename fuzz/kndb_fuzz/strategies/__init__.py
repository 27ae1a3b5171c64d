"""Hypothesis strategies for scripts, composed as write x carrier x context x schema change.

They know the SQL interface and the roles, and nothing of the target that the script will face.
"""

from kndb_fuzz.strategies.mutation import mutations
from kndb_fuzz.strategies.scripts import alterations, copies, deletes, inserts, merges, scripts, updates

__all__ = ["alterations", "copies", "deletes", "inserts", "merges", "mutations", "scripts", "updates"]
