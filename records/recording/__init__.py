"""The daemon's own recordings: writing, reading and summing up."""

from .reader import Recording, Samples, open_recording

__all__ = ["Recording", "Samples", "open_recording"]
