"""A Lab Streaming Layer stream as a source, with its time stamps moved to this host's monotonic clock."""

import importlib.util
import math
import time
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ..protocol.errors import InputError
from ..protocol.frames import Frame
from ..protocol.model import Model, Name, Topic
from ..protocol.topics import Stream
from .base import DeviceError, Finding, Source

SEARCH_S, CONNECT_S, WAIT_S = 1.0, 3.0, 0.04
FRAME_S = 0.005
JITTER_S = 0.05
"""Senders stamp a chunk when they push it, so only a longer jump counts as lost samples."""
AHEAD_S, BEHIND_S = 0.1, 60.0
MAX_VALUES_PER_S = 4e6
_TEXT_FORMAT = 3
_SYMBOLS = {
    "microvolt": "uV", "µv": "uV", "μv": "uV", "millivolt": "mV", "volt": "V", "degree": "deg", "°": "deg",
    "newton": "N",
}  # fmt: skip

Names = Annotated[tuple[Name, ...], Field(min_length=1, max_length=256)]


class LslSettings(Model):
    name: str | None = None
    type: str | None = None
    source_id: str | None = None
    topic: Topic = "emg"
    names: Names
    channels: tuple[Annotated[int, Field(ge=0, strict=True)] | str, ...] | None = None
    """For each of `names`, the stream's label, or its number from 0."""
    unit: str
    rate_hz: float = Field(ge=0, strict=True)
    """0 for events."""
    scale: float | None = Field(default=None, strict=True)
    """From the stream's values to `unit`."""
    markers: Names | None = None
    """The texts of a marker stream, which become the numbers from 1; any other text is 0."""


class LslSource(Source):
    """liblsl is loaded only by `open` and `check`, since it talks to the whole network."""

    Settings = LslSettings
    settings: LslSettings

    def __init__(self, settings: LslSettings) -> None:
        super().__init__(settings)
        if importlib.util.find_spec("pylsl") is None:
            raise InputError(
                "this driver needs fesd's 'lsl' extra: in the checkout, run pip install '.[lsl]'"
            )
        self._wanted = {key: v for key in ("name", "type", "source_id") if (v := getattr(settings, key))}
        names, units = settings.names, (settings.unit,) * len(settings.names)
        if not self._wanted:
            raise InputError("name, type or source_id must say which stream to take")
        if len(set(names)) < len(names):
            raise InputError("names must differ from each other")
        if settings.channels is not None and len(settings.channels) != len(names):
            raise InputError("channels must have an entry for each of names")
        if len(names) * settings.rate_hz > MAX_VALUES_PER_S:
            raise InputError(f"names and rate_hz come to over {MAX_VALUES_PER_S:,.0f} values a second")
        if settings.scale == 0:
            raise InputError("scale must not be 0")
        if settings.markers and settings.rate_hz:
            raise InputError("rate_hz must be 0 with markers, which come at no fixed rate")
        if not settings.rate_hz:
            if settings.topic == "angles":
                raise InputError("rate_hz must be above 0 for angles, so that a silent sensor is noticed")
            names, units = ("offset_s", *names), ("s", *units)
        self.streams = (Stream(settings.topic, names, units, settings.rate_hz),)
        self._title = "LSL stream with " + " and ".join(f"{key} {v!r}" for key, v in self._wanted.items())
        self._inlet: Any = None
        self._rows: list[int] = []
        self._count, self._last_s, self._to_host_s = 0, math.nan, 0.0

    def open(self) -> None:
        self.close()
        try:
            import pylsl
        except (ImportError, OSError, RuntimeError) as error:
            raise DeviceError(f"liblsl does not load: {' '.join(str(error).split())[:200]}") from None
        try:
            # Without recovery, a lost sender is an error that the daemon hears of, and no silent pause.
            inlet = pylsl.StreamInlet(
                self._find(pylsl.resolve_streams(SEARCH_S)),
                max_buflen=5,
                recover=False,
                processing_flags=pylsl.proc_clocksync,
            )
            self._rows = self._checked_rows(inlet.info(CONNECT_S))
            inlet.time_correction(CONNECT_S)
            inlet.open_stream(CONNECT_S)
        except RuntimeError as error:
            raise DeviceError(f"The {self._title} does not answer ({error}); check the firewall.") from None
        # A delay between the two readings can only add, so the least of a few is right.
        self._to_host_s = min(-pylsl.local_clock() + time.monotonic() for _ in range(5))
        self._inlet, self._count, self._last_s = inlet, 0, math.nan

    def close(self) -> None:
        self._inlet = None

    def check(self) -> list[Finding]:
        try:
            self.open()
        except DeviceError as error:
            return [Finding("error", str(error))]
        finally:
            self.close()
        return [Finding("ok", f"The {self._title} carries what the rig file says.")]

    def read(self) -> list[Frame]:
        if self._inlet is None:
            raise DeviceError(f"The {self._title} is not open.")
        settings = self.settings
        # The loop waits for angles; anything else is worth gathering.
        least = 1 if settings.topic == "angles" else max(round(FRAME_S * settings.rate_hz), 1)
        try:
            samples, stamps = self._inlet.pull_chunk(
                WAIT_S, 20 * least + 256, min_samples=least, as_numpy=True
            )
        except RuntimeError:
            raise DeviceError(f"The {self._title} is lost; check its sender and the network.") from None
        if not len(stamps):
            return []
        t_s = stamps + self._to_host_s
        ahead_s = t_s - time.monotonic()
        if not np.all((ahead_s <= AHEAD_S) & (ahead_s >= -BEHIND_S)):
            raise DeviceError(
                f"The {self._title} has time stamps {np.abs(ahead_s).max():.3g} s from the present; "
                "its sender must stamp samples by lsl_local_clock."
            )
        data = self._numbers(samples[:, self._rows].T)
        return self._sampled(data, t_s) if settings.rate_hz else self._events(data, t_s)

    def _numbers(self, values: NDArray[Any]) -> NDArray[Any]:
        if self.settings.markers:
            codes = {text.encode(): code for code, text in enumerate(self.settings.markers, 1)}
            values = np.array([[codes.get(text, 0) for text in row] for row in values])
        with np.errstate(over="ignore"):
            return (values * (self.settings.scale or 1.0)).astype(np.float32)

    def _events(self, data: NDArray[Any], t_s: NDArray[Any]) -> list[Frame]:
        self._count += len(t_s)
        table = np.vstack((t_s - t_s[0], data))
        return [Frame(self.settings.topic, table, float(t_s[0]), 0.0, self._count - len(t_s))]

    def _sampled(self, data: NDArray[Any], t_s: NDArray[Any]) -> list[Frame]:
        """A frame for each unbroken stretch, timed by its newest sample."""
        rate_hz, frames = self.settings.rate_hz, []
        extra_s = np.diff(t_s, prepend=self._last_s) - 1 / rate_hz
        lost = np.where(extra_s > max(JITTER_S, 0.5 / rate_hz), np.round(extra_s * rate_hz), 0)
        starts = sorted({0, *np.flatnonzero(lost).tolist()})
        for start, stop in zip(starts, [*starts[1:], len(t_s)], strict=True):
            self._count += int(lost[start])
            part, first_s = data[:, start:stop], float(t_s[stop - 1]) - (stop - start - 1) / rate_hz
            valid = bool(np.isfinite(part).all())
            frames.append(Frame(self.settings.topic, part, first_s, rate_hz, self._count, valid))
            self._count += stop - start
        self._last_s = float(t_s[-1])
        return frames

    def _find(self, streams: list[Any]) -> Any:
        found = [info for info in streams if all(getattr(info, k)() == v for k, v in self._wanted.items())]
        if len(found) > 1:
            ids = ", ".join(f"{info.source_id()[:60]!r} on {info.hostname()[:60]!r}" for info in found[:8])
            raise DeviceError(f"There is more than one {self._title} ({ids}); choose by source_id.")
        if not found:
            seen = ", ".join(
                sorted({f"{info.name()[:60]!r} of type {info.type()[:60]!r}" for info in streams[:8]})
            )
            raise DeviceError(
                f"There is no {self._title}; the network offers {seen or 'none'}. Start its sender."
            )
        return found[0]

    def _checked_rows(self, info: Any) -> list[int]:
        settings, count = self.settings, info.channel_count()
        if (info.channel_format() == _TEXT_FORMAT) != bool(settings.markers):
            carried, mend = ("numbers", "leave out") if settings.markers else ("text", "list its texts in")
            raise DeviceError(f"The {self._title} carries {carried}; {mend} markers.")
        stated_hz = info.nominal_srate()
        if stated_hz and abs(settings.rate_hz / stated_hz - 1) > 1e-3:
            raise DeviceError(f"The {self._title} has {stated_hz:g} Hz; mend rate_hz.")
        labels, units = _described(info, "label"), _described(info, "unit")
        chosen = settings.channels or (settings.names if set(settings.names) <= set(labels) else range(count))
        if len(chosen) != len(settings.names):
            raise DeviceError(
                f"The {self._title} has {count} channels for {len(settings.names)} names; choose with channels."
            )
        rows = []
        for key in chosen:
            if key >= count if isinstance(key, int) else labels.count(key) != 1:
                raise DeviceError(
                    f"The {self._title} has no single channel {key!r} among its {count}; mend channels."
                )
            rows.append(key if isinstance(key, int) else labels.index(key))
        stated = {_symbol(units[row]) for row in rows} - {""}
        if len(stated) > 1:
            raise DeviceError(
                f"These channels of the {self._title} differ in unit; give each unit its own source."
            )
        if stated - {_symbol(settings.unit)} and settings.scale is None:
            raise DeviceError(
                f"The {self._title} is in {stated.pop()[:60]!r}; set scale to convert to {settings.unit!r}."
            )
        return rows


def _described(info: Any, field: str) -> list[str]:
    """An entry per channel, empty where the sender gives none."""
    node, values = info.desc().child("channels").child("channel"), []
    for _ in range(info.channel_count()):
        values.append(node.child_value(field))
        node = node.next_sibling("channel")
    return values


def _symbol(unit: str) -> str:
    """LSL's conventions spell units out."""
    return _SYMBOLS.get(unit.strip().lower().removesuffix("s"), unit.strip())
