"""The half of the engine that runs scripts: servers, the runner, the catalog and the result types."""

import kndb_released

kndb_released.install()
