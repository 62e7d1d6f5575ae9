"""National Instruments' TDMS, with the scaling that the file stores."""

import logging
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nptdms import TdmsFile
from nptdms.log import log_manager
from numpy.typing import NDArray

from ..channels import SignalFile
from ..units import SECONDS
from .arrays import Array, Arrays


class _Open:
    def __init__(self, path: Path) -> None:
        # A stream, unlike a path, keeps npTDMS from trusting a stale index file beside it.
        stream = path.open("rb")
        weakref.finalize(self, stream.close)
        self.file = TdmsFile.open(stream)

    def blocks(self, channel: Any, rows: Sequence[int]) -> Iterator[NDArray[Any]]:
        return (chunk[:][None].repeat(len(rows), axis=0) for chunk in channel.data_chunks())


def read(path: Path, key: str | None) -> SignalFile:
    log_manager.set_level(logging.ERROR)
    opened, arrays = _Open(path), {}
    for group in opened.file.groups():
        for channel in group.channels():
            attributes = {**opened.file.properties, **group.properties, **channel.properties}
            # A spectrum has an increment too.
            scale = SECONDS.get(str(attributes.get("wf_xunit_string") or "s").casefold())
            if (increment := attributes.pop("wf_increment", None)) and scale:
                attributes["wf_increment"] = increment * scale
            reader = partial(opened.blocks, channel)
            name = "/".join(part.replace("/", "∕") for part in (group.name, channel.name))
            arrays[name] = Array(
                (len(channel),), channel.dtype, channel.read_data, lambda _, r=reader: r, attributes
            )
    file = Arrays(path, arrays).file("TDMS", key)
    channels = tuple(replace(channel, name=channel.name.replace("∕", "/")) for channel in file.channels)
    cut = ("The file is cut off, and is read as far as it goes.",)
    return replace(
        file, channels=channels, notes=file.notes + cut * opened.file.file_status.incomplete_final_segment
    )
