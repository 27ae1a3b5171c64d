"""Drafts a contract for a schema, from its catalog and from what its tables are seen to refuse."""
