"""Driver names to classes. Other packages add theirs as entry points."""

from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any

from ..protocol.errors import InputError
from .base import Source, Stimulator

BUILT_IN = {
    "fesd.sources": {
        "ni-input": "fesd.drivers.ni.input:NiInput",
        "fastrak": "fesd.drivers.fastrak.source:Fastrak",
        "file": "fesd.drivers.playback:FileSource",
        "lsl": "fesd.drivers.lsl:LslSource",
    },
    "fesd.stimulators": {
        "ni-isolators": "fesd.drivers.ni.isolators:NiIsolators",
        "ni-modulator": "fesd.drivers.ni.modulator:NiModulator",
        "rehastim2": "fesd.drivers.rehastim2.stimulator:RehaStim2",
        "p24": "fesd.drivers.p24.stimulator:P24",
        "none": "fesd.drivers.none:NoStimulator",
    },
}


def source_class(name: str) -> type[Source]:
    return _load("fesd.sources", name, Source)


def stimulator_class(name: str) -> type[Stimulator]:
    return _load("fesd.stimulators", name, Stimulator)


def _load(group: str, name: str, base: type) -> Any:
    known = BUILT_IN[group]
    if name not in known:
        known = {point.name: point.value for point in entry_points(group=group)} | known
    if name not in known:
        raise InputError(f"driver {name!r} is unknown; the choices are {', '.join(sorted(known))}")
    try:
        found = resolve_name(known[name])
    except (ImportError, AttributeError) as error:
        raise InputError(f"driver {name!r} is installed but does not load: {error}") from None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"driver {name!r} is not a subclass of {base.__name__}")
    return found
