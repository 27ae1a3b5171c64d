"""What every subject's oracle shares: violations, evidence, and the checks that hold for any table."""
