"""Streaming estimators. No I/O, no clock."""
