"""The half of the engine that searches: the generator, reduction, campaigns, and the kndb-fuzz command."""

import kndb_released

kndb_released.install()
