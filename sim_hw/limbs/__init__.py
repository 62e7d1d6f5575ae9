"""Models of limbs, by name or as `module:factory`."""

from .catalog import NAMES, Limb, make_limb

__all__ = ["NAMES", "Limb", "make_limb"]
