"""PostgreSQL installs, extension builds and throw-away clusters."""
