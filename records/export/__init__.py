"""Recordings in the formats of other programs. Times are seconds since the recording began."""
