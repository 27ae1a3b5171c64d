"""Follows an enforcer's code on one server, as far as this machine allows, and says what it cannot."""

from collections import defaultdict
from collections.abc import Collection

from kndb_harness.coverage.blocks import Blocks
from kndb_harness.coverage.listing import Hit, Listing, mark
from kndb_harness.coverage.statements import Statements, functions_in, plugin_for
from kndb_harness.errors import SetupError
from kndb_harness.servers.build import Build
from kndb_harness.servers.cluster import Cluster, Connection
from kndb_harness.sites import Site


class Meter:
    def __init__(self, cluster: Cluster, build: Build | None, left_out: Collection[str] = ()) -> None:
        """Before the cluster starts. `build` enforces, but for the files that are `left_out`."""
        self._cluster, self._build, self._left_out = cluster, build, left_out
        self._no_plugin = ""
        self.blocks: Blocks | None = None
        self.statements: Statements | None = None
        self.notes: list[str] = []
        try:
            others = cluster.settings.get("shared_preload_libraries")
            plugin = f'"{plugin_for(cluster.postgres)}"'
            cluster.settings["shared_preload_libraries"] = f"{others},{plugin}" if others else plugin
        except SetupError as error:
            self._no_plugin = str(error)

    def begin(self, admin: Connection) -> None:
        """`admin` is connected to a database that no script has touched."""
        build, folder = self._build, self._cluster.folder
        if build and build.instrumented:
            self.blocks = Blocks(build.folder, folder, self._left_out)
        elif build and build.why_plain:
            self._cannot("C", build.why_plain)
        if (functions := functions_in(admin)) and self._no_plugin:
            self._cannot("PL/pgSQL", self._no_plugin)
        elif functions:
            try:
                self.statements = Statements(functions, folder)
            except SetupError as error:
                self._cannot("PL/pgSQL", str(error))

    @property
    def listings(self) -> list[Listing]:
        return [listing for part in (self.blocks, self.statements) if part for listing in part.listings]

    def marks(self) -> dict[str, set[int]]:
        """All that has run on this server, by the key of its listing."""
        found: defaultdict[str, set[int]] = defaultdict(set)
        for listing, line, statement in self._ran(forget=False):
            found[listing.key].add(mark(line, statement))
        return dict(found)

    def take(self) -> set[Site]:
        """The lines that have run since the last call. For a server whose marks nobody wants."""
        hits = self._ran(forget=True)
        return {Site(listing.name, line, listing.functions.get(line, "")) for listing, line, _ in hits}

    def _ran(self, *, forget: bool) -> list[Hit]:
        return [hit for part in (self.blocks, self.statements) if part for hit in part.ran(forget=forget)]

    def _cannot(self, language: str, why: str) -> None:
        self.notes.append(f"Lines of {language} were not followed: {' '.join(why.split()).rstrip('.')}.")
