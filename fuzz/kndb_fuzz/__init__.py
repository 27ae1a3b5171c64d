"""The SQL fuzzer: strategies, campaigns, reduction and the kndb-fuzz command."""
