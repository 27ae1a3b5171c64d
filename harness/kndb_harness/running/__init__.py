"""The runner, its sessions, and the history that it records."""
