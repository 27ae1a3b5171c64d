"""Makes the generator's world from a database's catalog, its rows and the subject's examples."""
