"""The paper's workloads, its baselines and the speed measurements."""
