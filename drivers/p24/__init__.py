"""Hasomed P24, over ScienceMode4."""
