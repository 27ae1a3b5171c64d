"""Clusters, builds, targets, scripts and their runner, the oracle and the result types."""
