"""Where things are kept, and how text and JSON files are read and written."""
