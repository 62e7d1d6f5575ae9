"""Other programs' files: a reader per format, and what they share. `records/files.py` is the way in."""
