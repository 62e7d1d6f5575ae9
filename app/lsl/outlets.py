"""A rig's streams and events as Lab Streaming Layer outlets. Importing this loads liblsl."""

import json
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pylsl

from ...protocol.errors import FesdError
from ...protocol.frames import Frame
from ...protocol.topics import Stream

BUFFER_S = 30
_TYPES = {"emg": "EMG", "angles": "MoCap", "nirs": "NIRS", "force": "Force"}
_UNITS = {"uV": "microvolts", "mV": "millivolts", "V": "volts", "deg": "degrees"}


class Outlets:
    """Each is called `name`-topic. `origin` tells this rig from others, so that a recorder can reconnect."""

    def __init__(self, name: str, origin: str, streams: Sequence[Stream], events: bool) -> None:
        self._name, self._origin = name, origin
        self._streams = {stream.topic: stream for stream in streams}
        self._outlets = {stream.topic: self._open(stream) for stream in streams}
        if events:
            self._outlets["event"] = self._open(Stream("event", ("event",), ("",), 0.0))
        self.sent = dict.fromkeys(self._outlets, 0)
        # A delay between the two readings can only add, so the least of a few is right.
        self._to_lsl_s = min(-time.monotonic() + pylsl.local_clock() for _ in range(5))

    def _open(self, stream: Stream) -> pylsl.StreamOutlet:
        topic, first, is_text = stream.topic, int(_has_offsets(stream)), stream.topic == "event"
        info = pylsl.StreamInfo(
            f"{self._name}-{topic}",
            "Markers" if is_text else _TYPES.get(topic, topic),
            len(stream.channels) - first,
            stream.rate_hz,
            pylsl.cf_string if is_text else pylsl.cf_float32,
            f"{self._origin}-{self._name}-{topic}",
        )
        channels = info.desc().append_child("channels")
        for label, unit in zip(stream.channels[first:], stream.units[first:], strict=True):
            channel = channels.append_child("channel")
            channel.append_child_value("label", label)
            channel.append_child_value("unit", _UNITS.get(unit, unit))
        try:
            return pylsl.StreamOutlet(info, max_buffered=BUFFER_S)
        except RuntimeError:
            raise FesdError(f"LSL cannot offer {topic}; check that its ports are not all in use.") from None

    def push(self, frame: Frame) -> None:
        stream, data = self._streams[frame.topic], frame.data
        if len(data) != len(stream.channels) or abs(frame.rate_hz - stream.rate_hz) > 1e-3 * stream.rate_hz:
            raise FesdError(f"The rig's stream {frame.topic} has changed its form; start fesd lsl again.")
        stamp: Any = frame.end_s + self._to_lsl_s
        if _has_offsets(stream):
            stamp, data = [stamp + offset_s for offset_s in data[0].tolist()], data[1:]
        self._outlets[frame.topic].push_chunk(data.T if frame.valid else np.full(data.T.shape, np.nan), stamp)
        self.sent[frame.topic] += data.shape[1]

    def push_event(self, event: dict[str, Any]) -> None:
        self._outlets["event"].push_sample([json.dumps(event)], event["t_s"] + self._to_lsl_s)
        self.sent["event"] += 1


def _has_offsets(stream: Stream) -> bool:
    """Such a row becomes the samples' time stamps."""
    return not stream.rate_hz and len(stream.channels) > 1 and stream.channels[0] == "offset_s"
