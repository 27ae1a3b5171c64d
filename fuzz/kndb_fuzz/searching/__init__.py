"""One worker's search: drawing scripts, learning from them, and naming what they find."""
