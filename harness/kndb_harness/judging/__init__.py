"""The history, and what every oracle shares: violations, evidence, and the checks for any table."""
