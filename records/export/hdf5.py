"""HDF5 with only what MATLAB's h5read takes: plain numbers, UTF-8 strings and no compression filter."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..importing.formats.hdf5 import EXPORT_VERSION
from .content import Content, Track, describe


def write(content: Content, path: Path) -> list[str]:
    with h5py.File(path, "w", track_order=True, locking=False) as file:
        file.attrs["fesd_export_version"] = EXPORT_VERSION
        file.attrs["start_time"] = content.started.isoformat()
        file.attrs["monotonic_s"] = content.zero_s
        file["metadata"] = json.dumps(content.metadata)
        streams = file.create_group("streams", track_order=True)
        for topic, track in content.tracks.items():
            _write_track(streams.create_group(topic), track, content.zero_s)
        pulses = file.create_group("pulses")
        pulses.attrs["channel_names"] = _strings(content.stimulated)
        for name in content.pulses.dtype.names or ():
            pulses[name] = content.pulses[name]
        events = file.create_group("events")
        events["t_s"] = np.array([event["t_s"] - content.zero_s for event in content.events], float)
        events["name"] = _strings(event["event"] for event in content.events)
        events["text"] = _strings(map(describe, content.events))
        events["json"] = _strings(map(json.dumps, content.events))
    return []


def _write_track(group: h5py.Group, track: Track, zero_s: float) -> None:
    stream = track.stream
    group.attrs["names"], group.attrs["units"] = _strings(stream.channels), _strings(stream.units)
    group.attrs["start_s"] = track.grid.start_s - zero_s
    if stream.rate_hz:
        group.attrs["rate_hz"] = stream.rate_hz
    data = group.create_dataset("data", (len(stream.channels), track.length), "f4")
    t_s = group.create_dataset("t_s", (track.length,), "f8")
    start = 0
    for rows in track.blocks():
        span = slice(start, start := start + len(rows))
        data[:, span], t_s[span] = rows["data"].T, rows["t_s"]
    gaps = sorted((gap.t_s - zero_s, gap.duration_s) for gap in (*track.grid.gaps, *track.invalid))
    group["gap_t_s"], group["gap_duration_s"] = np.array(gaps, float).reshape(-1, 2).T


def _strings(texts: Iterable[str]) -> Any:
    """HDF5's strings end at a zero byte."""
    plain = [text.replace("\0", " ").encode(errors="replace").decode() for text in texts]
    return np.array(plain, h5py.string_dtype())
