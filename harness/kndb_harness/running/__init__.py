"""The runner, its sessions, and the server that holds a subject, with its resets and replicas."""
