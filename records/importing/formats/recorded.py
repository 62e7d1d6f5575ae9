"""fesd's own recordings, with NaN where samples were lost or invalid."""

from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ....protocol.errors import InputError
from ...recording import open_recording
from ..channels import Channel, SignalFile, listed


def read(path: Path, key: str | None) -> SignalFile:
    recording = open_recording(path)
    topics = [topic for topic in recording.streams if topic != "pulses"]
    if key is not None and key not in topics:
        raise InputError(f"{path} has no stream {key!r}; it has {listed(topics)}.")
    grids = recording.grids(topics if key is None else [key])
    channels, notes = [], []
    for topic, grid in grids.items():
        stream, reader = grid.stream, partial(recording.blocks, topic)
        start_s = grid.start_s - recording.start_s if grid.length else 0.0
        channels += [
            Channel(
                f"{topic}: {name}", stream.rate_hz or None, unit, grid.length, reader, row, topic, start_s
            )
            for row, (name, unit) in enumerate(zip(stream.channels, stream.units, strict=True))
        ]
        if grid.gaps:
            lost_s = sum(gap.duration_s for gap in grid.gaps)
            notes.append(f"The stream {topic!r} has {len(grid.gaps)} gap(s), of {lost_s:.3g} s in all.")
    if recording.missing_parts:
        notes.append(f"Part {recording.missing_parts[0]} of this recording is not in its folder.")

    def pulses(channel: Channel) -> NDArray[np.void]:
        table = recording.pulses()
        table["t_s"] = grids[channel.group].grid_s(table["t_s"])
        return table

    return SignalFile(path, "fesd recording", tuple(channels), tuple(notes), pulses=pulses)
