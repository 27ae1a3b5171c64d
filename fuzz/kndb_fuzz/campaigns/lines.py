"""Which lines of the enforcer a campaign has run, over all its workers and resumed runs."""

from kndb_fuzz.campaigns.state import State
from kndb_fuzz.searching.batches import Harvest
from kndb_harness.coverage.listing import Listing
from kndb_harness.results import Coverage


class Lines:
    def __init__(self, state: State) -> None:
        self._state = state
        self._marks = {key: set(marks) for key, marks in state.marks.items()}
        self._notes: set[str] = set()
        self.listings: dict[str, Listing] = {}

    def merge(self, harvest: Harvest) -> None:
        self.listings |= {listing.key: listing for listing in harvest.listings}
        self._notes.update(harvest.unfollowed)
        for key, marks in harvest.marks.items():
            self._marks.setdefault(key, set()).update(marks)

    def save(self) -> None:
        """Marks on a text that has changed since an earlier run are dropped."""
        state = self._state
        if self.listings:
            state.marks = {key: sorted(self._marks.get(key, ())) for key in self.listings}
        if self.listings or self._notes:
            sources = [listing.coverage(state.marks[key]) for key, listing in self.listings.items()]
            state.coverage = Coverage(sources, sorted(self._notes))
