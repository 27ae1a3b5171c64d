"""The half of the engine that searches: the generator, reduction and campaigns."""

import kndb_released

kndb_released.install()
