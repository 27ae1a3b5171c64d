"""What a history is taken to show: its statistics, and the cause of each escape in it."""
