"""SQL as text: splitting files, quoting, scripts, and the shape of a statement."""
