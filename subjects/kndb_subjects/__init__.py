"""What the engine can test. Each subject knows one schema, and the engine knows none."""

import kndb_released

kndb_released.install()
