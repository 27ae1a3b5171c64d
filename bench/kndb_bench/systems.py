"""The systems under comparison: the harness's targets, and baselines built as triggers on heap."""

from collections.abc import Iterable
from dataclasses import dataclass

from kndb_harness.errors import InputError


@dataclass(frozen=True)
class System:
    name: str
    target: str
    without: tuple[str, ...] = ()
    scripts: tuple[str, ...] = ()  # files in sql/, run in order on each new database

    @property
    def locks_each_slot(self) -> bool:
        """Such a system runs out of lock-table entries in a large transaction."""
        return self.target in ("paper", "trigger") or "slot_lock" in self.scripts


PAPER = System("paper", "paper")
HARDENED = System("hardened", "hardened")
HARDENED_LWW = System("hardened, last writer wins", "hardened", scripts=("last_writer_wins",))
MUTANT = System("paper without kind_rank", "paper", without=("kind_rank",))
PG_TRIGGER = System("pg_trigger", "trigger", scripts=("live_index",))
PG_HEAP = System("pg_heap", "heap", scripts=("slot_index",))
PG_CONF = System("pg_conf", "heap", scripts=("live_index", "pg_conf", "arbiter", "slot_lock"))
PG_LWW = System("pg_lww", "heap", scripts=("live_index", "pg_lww", "arbiter", "slot_lock"))
PG_MV = System("pg_mv", "heap", scripts=("live_index", "pg_mv", "arbiter", "slot_lock"))
PG_LLM = System("pg_llm (simulated)", "heap", scripts=("live_index", "pg_llm", "arbiter", "slot_lock"))
# The paper's baselines lock only the incumbent row. This one shows what that does to their integrity.
PG_LWW_UNLOCKED = System("pg_lww_unlocked", "heap", scripts=("live_index", "pg_lww", "arbiter"))

_SHORT_NAMES = {"heap": PG_HEAP, "trigger": PG_TRIGGER, "pg_llm": PG_LLM, "kind_rank": MUTANT}


def option_name(system: System) -> str:
    return next((name for name, known in _SHORT_NAMES.items() if known == system), system.name)


def choose(names: Iterable[str], among: tuple[System, ...]) -> tuple[System, ...]:
    """The named systems, in the order of `among`."""
    known = {name: system for system in among for name in (system.name, option_name(system))}
    chosen = set()
    for name in names:
        if (system := known.get(name.strip().lower())) is None:
            raise InputError(
                f"Unknown system {name!r}. The systems are {', '.join(map(option_name, among))}."
            )
        chosen.add(system)
    return tuple(system for system in among if system in chosen)
