"""A campaign: its batches and workers, its matrix and corpus, and what it saves."""
