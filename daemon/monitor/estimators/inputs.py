"""Finds an estimator's input among the rig's streams."""

from collections.abc import Sequence

from ....protocol.errors import InputError
from ....protocol.topics import Stream


def sampled_stream(streams: dict[str, Stream], topic: str) -> Stream:
    if topic not in streams or not streams[topic].rate_hz:
        raise InputError(f"the rig has no sampled stream {topic!r}; it has {', '.join(streams)}")
    return streams[topic]


def rows_of(stream: Stream, names: Sequence[str]) -> list[int]:
    """`names` are those of the estimator's key `channels`."""
    for name in names:
        if name not in stream.channels:
            raise InputError(f"channels names {name!r}, which is not among {', '.join(stream.channels)}")
    return [stream.channels.index(name) for name in names]
