"""PostgreSQL installs, extension builds, throw-away clusters, and the server that holds a subject."""
