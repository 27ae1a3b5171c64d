"""SQL as text: splitting files, loading them with psql, scripts, and the shape of a statement."""
