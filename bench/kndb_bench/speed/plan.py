"""What a speed run measures, and in what order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kndb_bench import systems as s
from kndb_bench.systems import System

PARTS = ("mix", "load", "large", "history", "shapes")
CORE = (s.PG_HEAP, s.HARDENED, s.PG_TRIGGER, s.PAPER)
SYSTEMS = (*CORE, s.PG_CONF, s.PG_LWW, s.PG_MV, s.PG_LLM, s.PG_LWW_UNLOCKED)
# A bar rests on these, so they run in every round. The others run in the first.
REPEATED = (s.PG_HEAP, s.HARDENED, s.PG_TRIGGER)

Progress = Callable[[str], None]


class Cell(NamedTuple):
    theta: float
    clients: int

    def __str__(self) -> str:
        return f"theta {self.theta:g}, {self.clients} clients"


@dataclass(frozen=True)
class Plan:
    systems: tuple[System, ...] = SYSTEMS
    parts: tuple[str, ...] = PARTS
    thetas: tuple[float, ...] = (0, 0.5, 0.9)
    clients: tuple[int, ...] = (8, 32)
    seconds: int = 2
    rounds: int = 3
    slots: int = 100_000
    rows: int = 100_000  # of a load or a shape; the large transaction has ten times as many
    histories: tuple[int, ...] = (100, 1_000, 10_000, 50_000)
    durable: bool = True

    @property
    def cells(self) -> list[Cell]:
        return [Cell(theta, clients) for theta in self.thetas for clients in self.clients]

    @property
    def core(self) -> list[System]:
        return [system for system in self.systems if system in CORE]

    @property
    def settings(self) -> dict[str, str]:
        return {
            "fsync": "on" if self.durable else "off",
            "shared_buffers": "256MB",
            # No checkpoint starts inside a measurement, and WAL files are reused from one to the next.
            "max_wal_size": "2GB",
            "min_wal_size": "128MB",
            "checkpoint_timeout": "1h",
            "max_connections": str(max(100, max(self.clients) + 10)),
        }


def turns(systems: Sequence[System], round_number: int) -> list[System]:
    """Who runs in a round. Those that are compared run back to back, and take turns at going first."""
    repeated = [system for system in systems if system in REPEATED]
    first = round_number % max(1, len(repeated))
    others = [system for system in systems if system not in REPEATED and round_number == 0]
    return repeated[first:] + repeated[:first] + others
