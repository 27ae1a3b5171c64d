"""Measures the fuzzer itself: what it finds, how soon, and how fast it runs."""
