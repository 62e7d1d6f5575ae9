"""Limbs, tissue signals, and devices emulated on their real wire."""
