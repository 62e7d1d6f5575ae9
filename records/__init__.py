"""Recordings: write, read, import, export."""
