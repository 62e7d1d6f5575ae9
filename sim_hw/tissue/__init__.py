"""Signals from emulated muscle."""

from .evoked import Tissue, TissueBlock

__all__ = ["Tissue", "TissueBlock"]
