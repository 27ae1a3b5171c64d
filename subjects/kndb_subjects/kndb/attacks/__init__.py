"""The known attacks: how one is defined, found and judged. The definitions are in the `attacks` folder."""

from kndb_subjects.kndb.attacks.attack import Attack
from kndb_subjects.kndb.attacks.loading import load_attacks
from kndb_subjects.kndb.attacks.running import ATTACK_SETTINGS, run_attack

__all__ = ["ATTACK_SETTINGS", "Attack", "load_attacks", "run_attack"]
