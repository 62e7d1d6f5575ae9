"""Polhemus FASTRAK: joint angles of an arm from up to four receivers."""
