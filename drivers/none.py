"""Stands in for the stimulator of a rig that only measures."""

from collections.abc import Sequence
from typing import Any

from ..protocol.model import Model
from .base import Capabilities, Delivered, DeviceError, Plan, Pulse, Stimulator


class NoStimulator(Stimulator):
    Settings = Model

    def __init__(self, settings: Any, plan: Plan) -> None:
        super().__init__(settings, plan)
        self.capabilities = Capabilities(0, 0.0, 1.0, 0.0, 0.0, 1.0, max_rate_hz=float("inf"))

    def open(self) -> None:
        pass

    def close(self) -> None:
        pass

    def fire(self, pulses: Sequence[Pulse]) -> None:
        if pulses:
            raise DeviceError("This rig has no stimulator.")

    def silence(self) -> None:
        pass

    def service(self) -> tuple[list[Delivered], float]:
        return [], 1.0
