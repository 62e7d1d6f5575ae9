"""Control laws by name. Other packages add theirs as entry points in the group `fesd.controllers`."""

from collections.abc import Callable
from functools import partial
from importlib.metadata import entry_points
from typing import Protocol

from ...protocol.errors import InputError
from ...protocol.tasks import Tuning
from ..activity import Sense, Setup, Vector
from ..calibration import Calibration
from ..reference import Reference
from .feedforward import Feedforward
from .pid import Pid

GROUP = "fesd.controllers"


class Law(Protocol):
    def take_over(self, delivered: Vector) -> None:
        """Called before the first step and after each switch to this law, with the intensities now on."""
        ...

    def step(self, sense: Sense, reference: Reference, delivered: Vector) -> Vector:
        """The intensities for the next pulse. `delivered` are those of the last, after limits and rounding."""
        ...


Factory = Callable[[Setup, Calibration, Tuning], Law]

BUILT_IN: dict[str, Factory] = {
    "pid": Pid,
    "pid-rising": partial(Pid, ramp="rising_deg"),
    "pid-falling": partial(Pid, ramp="falling_deg"),
    "feedforward": Feedforward,
    "learning": partial(Feedforward, learns=True),
}


def find_law(name: str) -> Factory:
    if name in BUILT_IN:
        return BUILT_IN[name]
    points = {point.name: point for point in entry_points(group=GROUP)}
    if name not in points:
        raise InputError(
            f"The controller {name!r} is unknown; the choices are {', '.join(BUILT_IN | points)}."
        )
    try:
        return points[name].load()
    except Exception as error:  # Importing a plug-in can raise anything.
        raise InputError(f"The controller {name!r} is installed but does not load: {error!r}.") from None
