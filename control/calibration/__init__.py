"""Calibration: the procedure that the person feels, the fit to its record, and the result."""

from .result import Calibration, Dynamics, Gains, JointResponse, MuscleResponse, StepResponse

__all__ = ["Calibration", "Dynamics", "Gains", "JointResponse", "MuscleResponse", "StepResponse"]
